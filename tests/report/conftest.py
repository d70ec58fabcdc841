import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tgc_models as tgc

# Both would fail as matplotlib's mathematics, and the first would vanish from a legend.
COUPLING, CHANNEL = "_c$^$", "<b>$\\nope$</b>"


def _density(events):
    x = events["x"].to_numpy()
    return tgc.Quadratic([COUPLING], np.column_stack([np.ones_like(x), x, 0.1 + 0.3 * x**2]))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="session")
def channel():
    """200 events at zero, with x uniform; a tenth of them are background."""
    rng = np.random.default_rng(1)
    events = pd.DataFrame({"x": rng.uniform(-1, 1, 4000)})
    signal = tgc.Simulation(events, _density(events) * (180 / 4000))
    background = tgc.Simulation({"x": rng.uniform(-1, 1, 1000)}, np.full(1000, 20 / 1000))
    systematics = [tgc.Normalisation("<i>$lumi$", 0.05)]
    return tgc.Channel(CHANNEL, signal, _density, luminosity=1.0, backgrounds=[background], systematics=systematics)


@pytest.fixture(scope="session")
def fits(channel):
    events = channel.signal.sample({COUPLING: 0.5}, luminosity=1.1, seed=2)
    models = {"binned": tgc.BinnedModel([channel], bins=8), "unbinned": tgc.UnbinnedModel([channel])}
    models["calibration"] = tgc.CalibrationModel([channel])
    return {label: tgc.fit(model, events) for label, model in models.items()}


@pytest.fixture(scope="session")
def gaussian():
    """A fit of a and b whose likelihood is a unit Gaussian about (1, 2)."""
    prediction = tgc.Quadratic(["a", "b"], [[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [5, 0, 0, 0, 0, 0]])
    model = tgc.TableModel(prediction, errors=[1, 1, 1], bounds={"a": (-9, 9), "b": (-9, 9)})
    return tgc.fit(model, [1, 2, 7])


@pytest.fixture(scope="session")
def counting():
    return tgc.BinnedModel.from_templates(tgc.Quadratic([COUPLING], [[100, 40, 5], [80, -30, 5], [50, 0, 2]]))


@pytest.fixture(scope="session")
def study(counting):
    return tgc.run_toys(counting, n=2000, seed=1)
