import numpy as np
import pandas as pd
import pytest

import tgc_models as tgc

CARD = """<slha>
BLOCK MASS #
   25 1.25e+02 # mh
BLOCK EFT #
    1 {a} # ca
    2 {b} # cb
DECAY 25 4e-03 # wh
</slha>
"""
POINTS = {
    "1": (1.0, 0.0),
    "2": (-1.0, 0.0),
    "b+": (0.0, 2.0),
    "b-": (0.0, -2.0),
    "ab": (1.0, 2.0),
    "spare": (0.5, -1.0),
}


class Toy:
    """pp -> h j j events whose weights are |1 + ca·x + cb·y|², written as LHE text without the library's help."""

    def __init__(self, folder, size=12):
        rng = np.random.default_rng(1)
        self.folder, self.size = folder, size
        self.x, self.y = rng.uniform(-0.4, 0.4, (2, size))
        self.momenta = rng.normal(0, 60, (size, 3, 3))

    def ratio(self, a, b):
        return (1 + a * self.x + b * self.y) ** 2

    def text(
        self, *, base=(0.0, 0.0), points=POINTS, rows=None, weight=3.0, sigma=3.0, strategy=-4, header="", extra=None
    ):
        """`weight` is each event's own; `extra` maps further weight ids to (description, factor)."""
        rng, extra = np.random.default_rng(2), extra or {}
        declared = {
            name: "\n".join(
                f"set param_card eft {index + 1} {value} # orig: {base[index]}"
                for index, value in enumerate(point)
                if value != base[index]
            )
            for name, point in points.items()
        } | {name: text for name, (text, _) in extra.items()}
        lines = [
            '<LesHouchesEvents version="3.0">',
            "<header>",
            header,
            CARD.format(a=base[0], b=base[1]),
            "<initrwgt>",
        ]
        lines += ["<weightgroup name='mg_reweighting'>"]
        lines += [f"<weight id='{name}'>{text}</weight>" for name, text in declared.items()]
        lines += ["</weightgroup>", "</initrwgt>", "</header>", "<init>"]
        lines += [f"2212 2212 6500.0 6500.0 0 0 1 1 {strategy} 1", f"{sigma} 0.001 {sigma} 1", "</init>"]
        own = np.broadcast_to(weight, self.size)
        for row in range(self.size) if rows is None else rows:
            lines += ["<event>", f"3 1 {own[row]} 100.0 0.0078 0.118"]
            for code, mass, p in zip((25, 2, 21), (125.0, 0.0, 0.0), self.momenta[row], strict=True):
                lines.append(f"{code} 1 0 0 0 0 {p[0]} {p[1]} {p[2]} {np.sqrt(p @ p + mass**2)} {mass} 0 9")
            values = {name: (self.ratio(*point) / self.ratio(*base))[row] for name, point in points.items()}
            values |= {name: factor for name, (_, factor) in extra.items()}
            shuffled = rng.permutation(list(values))
            lines += ["<rwgt>", *(f"<wgt id='{name}'> {own[row] * values[name]} </wgt>" for name in shuffled)]
            lines += ["</rwgt>", "</event>"]
        return "\n".join([*lines, "</LesHouchesEvents>", ""])

    def save(self, content, name="toy.lhe"):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def file(self, name="toy.lhe", **options):
        return self.save(self.text(**options), name)

    def check(self, simulation, *, base=(0.0, 0.0), sigma=3.0):
        """The weights are right at a point that is no benchmark."""
        expected = sigma / self.size * self.ratio(0.3, -0.7) / self.ratio(*base)
        np.testing.assert_allclose(simulation.weights.at({"ca": 0.3, "cb": -0.7}), expected, rtol=1e-9)


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


@pytest.fixture
def ww_events():
    """Five balanced events of four massless fermions."""
    rng = np.random.default_rng(3)
    momenta = rng.normal(0, 25, (4, 3, 5))
    momenta[3, :2] = -momenta[:3, :2].sum(axis=0)
    columns = {}
    for name, p in zip(("lepton", "neutrino", "jet1", "jet2"), momenta, strict=True):
        columns |= {f"{name}_e": np.linalg.norm(p, axis=0), f"{name}_px": p[0], f"{name}_py": p[1], f"{name}_pz": p[2]}
    return pd.DataFrame(columns | {"lepton_charge": [1, -1, 1, -1, -1], "flavour": ["e", "mu", "tau", "e", "mu"]})


@pytest.fixture
def small_simulation():
    """What the files in data/ hold."""
    return tgc.Simulation(
        {"pT": [10.5, 0.1, 1 / 3], "n": [1, 2, 3], "tag": ["1", "b, c", "µ"], "tight": [True, False, True]},
        tgc.Quadratic(["cW", "b"], np.arange(18).reshape(3, 6) / 7 - 0.5),
        generated_at={"cW": 0.5},
        metadata={"seed": 4, "flavours": ["mu"]},
    )
