from types import SimpleNamespace

import numpy as np
import pytest

from tgc_models import Quadratic, Simulation
from tgc_models.observables.learned import LearnedObservable

RESOLUTION = 0.7
SPREAD = RESOLUTION**2 / (1 + RESOLUTION**2)


def smeared(n, seed, *, proposal_width=1.0, negative=0.0):
    """z ~ N(0, 1) with the weight (1 + a·t)² + 0.1a², t = z/2 + 0.15z², measured as x = z + Gaussian noise.

    z is drawn with `proposal_width` and weighted back; below 1 that gives the weights a power-law tail. A share
    `negative` of the events, all at z > 0, count negatively, and the others there make up for them.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(0, proposal_width, n)
    weight = proposal_width * np.exp(z**2 * (proposal_width**-2 - 1) / 2) / n
    weight *= np.where(z > 0, np.where(rng.random(n) < negative, -1, 1) / (1 - 2 * negative), 1)
    t = z / 2 + 0.15 * z**2
    events = {"x": z + rng.normal(0, RESOLUTION, n), "noise": rng.normal(size=n), "z": z}
    return Simulation(events, Quadratic(["a"], np.column_stack([np.ones(n), 2 * t, t**2 + 0.1])) * weight)


def background(n, seed):
    """As large as the signal, and peaked where that is most sensitive."""
    rng = np.random.default_rng(seed)
    return Simulation({"x": rng.normal(1.0, 0.6, n), "noise": rng.normal(size=n)}, np.full(n, 1 / n))


def optimum(events):
    """The conditional mean in closed form: given x, z is Gaussian with mean m and variance `SPREAD`."""
    m, v = events["x"].to_numpy() / (1 + RESOLUTION**2), SPREAD
    z2, z3, z4 = m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2
    return Quadratic(["a"], np.column_stack([np.ones(len(m)), m + 0.3 * z2, z2 / 4 + 0.15 * z3 + 0.0225 * z4 + 0.1]))


def naive(events):
    """The true polynomial at the measured value, as a matrix element is used."""
    t = events["x"].to_numpy() / 2 + 0.15 * events["x"].to_numpy() ** 2
    return Quadratic(["a"], np.column_stack([np.ones(len(t)), 2 * t, t**2 + 0.1]))


def information(observable, simulation, coupling="a"):
    """The Fisher information, at zero couplings, of the number of events and the sum of their c1/c0."""
    terms = observable(simulation.events).restrict([coupling]).coefficients
    weights = simulation.weights.restrict([coupling]).coefficients
    statistic = terms[:, :2] / terms[:, :1]
    slope = weights[:, 1] @ statistic
    return slope @ np.linalg.solve((statistic.T * weights[:, 0]) @ statistic, slope)


def closure(observable, simulation):
    """Σ w0·prediction − Σ w for each term but the constant, and its error."""
    weights = simulation.weights.restrict(observable.couplings).coefficients
    residuals = (weights[:, :1] * observable(simulation.events).coefficients - weights)[:, 1:]
    return residuals.sum(axis=0), np.linalg.norm(residuals, axis=0)


@pytest.fixture(scope="session")
def toy():
    return SimpleNamespace(**{f.__name__: f for f in (smeared, background, optimum, naive, information, closure)})


@pytest.fixture(scope="session")
def training_sample():
    return smeared(20_000, 1)


@pytest.fixture(scope="session")
def independent_sample():
    return smeared(200_000, 2)


@pytest.fixture(scope="session")
def learned(training_sample):
    return LearnedObservable.train(training_sample, features=["x", "noise"], seed=1)


@pytest.fixture(scope="session")
def diluted(training_sample):
    backgrounds = [background(20_000, 5)]
    return LearnedObservable.train(training_sample, features=["x", "noise"], backgrounds=backgrounds, folds=2, seed=1)
