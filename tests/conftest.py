import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import tgc_models as tgc

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of MadGraph references and public files, which is not part of the repository."""
    folder = Path(os.environ.get("TGC_MODELS_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("the reference and public files (../shared) are absent")
    return folder


@pytest.fixture(autouse=True)
def _clear_zfit_graphs():
    yield
    if "zfit" in sys.modules:
        sys.modules["zfit"].run.clear_graph_cache()


class Process:
    """A process with closed forms: x and y uniform in (−1, 1), and the density 1 + u + u²/2 with u = a f + b g."""

    @staticmethod
    def observable(events):
        f, g = np.asarray(events["x"]) + 0.2, 0.3 * np.asarray(events["x"]) + 0.8 * np.asarray(events["y"])
        return tgc.Quadratic(["a", "b"], np.column_stack([np.ones(len(f)), f, g, f * f / 2, f * g, g * g / 2]))

    #: ⟨f²⟩, ⟨fg⟩ and ⟨g²⟩: the Fisher matrix at zero, per event.
    fisher = np.array([[1 / 3 + 0.04, 0.1], [0.1, 0.73 / 3]])

    def simulate(self, n=20_000, *, seed, smear=0.0, shift=0.0):
        """1 pb at zero couplings; `smear` and `shift` act on the measured x and y."""
        rng = np.random.default_rng(seed)
        true = rng.uniform(-1, 1, (2, n))
        x, y = true + shift + smear * rng.standard_normal((2, n))
        return tgc.Simulation({"x": x, "y": y}, self.observable({"x": true[0], "y": true[1]}) / n)

    def background(self, n=10_000, *, seed, cross_section=0.3):
        x, y = np.random.default_rng(seed).triangular(-1, 1, 1, (2, n))
        return tgc.Simulation({"x": x, "y": y}, np.full(n, cross_section / n))

    def channel(self, name="toy", n=20_000, *, seed=1, smear=0.0, luminosity=200.0, **options):
        signal = self.simulate(n, seed=seed, smear=smear)
        return tgc.Channel(name, signal, self.observable, luminosity=luminosity, **options)


@pytest.fixture(scope="session")
def process():
    return Process()


@pytest.fixture(params=["UnbinnedModel", "BinnedModel", "CalibrationModel"])
def kind(request):
    """Each of the three models of events."""
    return getattr(tgc, request.param)
