import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import tgc_models as tgc
from tgc_models.cli.main import main
from tgc_models.io.write import write_events, write_simulation
from tgc_models.report import Report

ANALYSIS = """\
version = 1
observable = { kind = "variables", variables = ["x"] }

[model]
bins = [[-1, -0.5, 0, 0.5, 1]]

[[channels]]
name = "only"
luminosity = 200
signal = "signal.parquet"
data = "data.csv"
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def error(self):
        """The one line of a refusal."""
        lines = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert (self.status, len(lines), lines[-1:]) == (1, 1, self.err.splitlines()[-1:]), self.err
        return lines[0]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture
def no_pages(monkeypatch):
    """Drawing takes most of a small run's time; the tests of the page leave it in."""
    monkeypatch.setattr(Report, "to_html", lambda self, path: path.write_text(""))


@pytest.fixture
def results(run):
    """Run fit or study, which must succeed, and read its part of the JSON."""

    def results(path, *flags, command="fit"):
        outcome = run(command, path, *flags)
        assert outcome.status == 0, outcome.err
        name, group = ("result.json", "fits") if command == "fit" else ("study.json", "studies")
        folder = Path(path).parent / f"{Path(path).stem}-results"
        return json.loads((folder / name).read_text(encoding="utf-8"))[group][command]

    return results


def _simulation(seed, shift=0.0):
    x = np.random.default_rng(seed).uniform(-1, 1, 4000)
    weights = tgc.Quadratic(["c"], np.column_stack([1 + shift * x, x, 0.1 + 0.3 * x**2]) / len(x))
    return tgc.Simulation({"x": x}, weights)


@pytest.fixture
def analysis(tmp_path):
    """Write an analysis file beside its small inputs, in a folder whose name looks like a pattern."""
    folder = tmp_path / "work [1]"
    for name, sample in {"signal": (1,), "pool": (2,), "up": (1, 0.1), "down": (1, -0.1)}.items():
        write_simulation(_simulation(*sample), folder / f"{name}.parquet")
    write_events(_simulation(3).sample({"c": 0.4}, luminosity=200, seed=4), folder / "data.csv")

    def analysis(*changes, more="", encoding="utf-8"):
        text = ANALYSIS
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (folder / "analysis.toml").write_bytes((text + more).encode(encoding))
        return folder / "analysis.toml"

    return analysis
