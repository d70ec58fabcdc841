import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tgc_models as tgc
from tgc_models import Quadratic, Simulation, TGCError
from tgc_models.observables.cells import CellRegression
from tgc_models.observables.conditional_mean import ConditionalMean


def straight(events):
    """An observable whose c1/c0, and y1/y0 near zero, tell x itself."""
    x = events["x"].to_numpy()
    return Quadratic(["a"], np.column_stack([np.ones(len(x)), 0.1 * x, 0.01 * x**2 + 0.01]))


@pytest.fixture(scope="module")
def corrected(training_sample):
    return ConditionalMean.train(training_sample, straight)


@pytest.mark.parametrize("weights", [{}, {"proposal_width": 0.8}, {"negative": 0.25}], ids=["unit", "heavy", "signed"])
def test_z_is_the_closed_form_conditional_mean(toy, independent_sample, weights):
    observable = ConditionalMean.train(toy.smeared(100_000, 3, **weights), straight)
    truth = toy.optimum(independent_sample.events).coefficients[:, 1:]
    terms = observable(independent_sample.events).coefficients[:, 1:]
    assert (np.mean((terms - truth) ** 2, axis=0) < 0.02 * truth.var(axis=0)).all()
    assert len(np.unique(terms[:, 0])) == len(terms)


def test_a_is_the_conditional_mean_at_the_expansion_point(toy, independent_sample):
    at = {"a": 0.5}
    observable = ConditionalMean.train(toy.smeared(100_000, 4), straight, at=at)
    found, exact = (o(independent_sample.events) for o in (observable, toy.optimum))
    a, omega = (p.gradient(at)[:, 0] / p.at(at) for p in (found, exact))
    assert np.average((a - omega) ** 2, weights=exact.at(at)) < 0.01 * omega.var()
    assert (found.at() == 1).all()


def test_the_expansion_point_form_conditions_on_the_linear_term_alone():
    rng = np.random.default_rng(5)
    events = pd.DataFrame({"u": rng.normal(size=5000), "v": rng.uniform(0, 1, 5000)})
    sample = Simulation(events, Quadratic(["a"], np.column_stack([np.ones(5000), events["v"], np.ones(5000)])))

    def base(events):
        return Quadratic(["a"], np.column_stack([np.ones(len(events)), events["u"], 9 + events["v"]]))

    z, a = (ConditionalMean.train(sample, base, at=at)(events).coefficients[:, 1] for at in (None, {}))
    assert z == pytest.approx(events["v"].to_numpy(), abs=1e-9)
    assert a.std() < 0.1 * z.std()


def test_an_exact_observable_is_unchanged_whatever_the_scales():
    def exact(events):
        u, v = events["u"].to_numpy(), events["v"].to_numpy()
        base = Quadratic(["p", "q"], np.column_stack([u**0, 2 * u, 2 * v, u * u + 0.1, 2 * u * v, v * v + 0.1]))
        return base.change_basis({"tiny": {"p": 1e-8}, "huge": {"q": 1e7}, "idle": {}})

    rng = np.random.default_rng(6)
    events = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["u", "v"])
    observable = ConditionalMean.train(Simulation(events, exact(events) * rng.exponential(size=4000)), exact, bins=4)
    np.testing.assert_allclose(observable(events).coefficients, exact(events).coefficients, rtol=1e-5)


def test_the_mean_of_each_cell_is_the_mean_of_its_events():
    rng = np.random.default_rng(7)
    x, reference = rng.normal(size=(4000, 1)), rng.exponential(size=4000)
    targets = reference[:, None] * (np.sin(3 * x) + rng.normal(size=(4000, 1)))
    regression = CellRegression.fit(x, reference, targets, axes=[0], cells=2)
    below = x[:, 0] <= regression.tree[1]
    assert reference[below].sum() / reference.sum() == pytest.approx(0.5, abs=reference.max() / reference.sum())
    for cell in (below, ~below):
        assert reference[cell] @ regression.predict(x)[cell] == pytest.approx(targets[cell].sum(axis=0))


@given(st.floats(-1e3, 1e3))
def test_positive_everywhere(corrected, x):
    c0, c1, c2 = corrected(pd.DataFrame({"x": [x]})).coefficients[0]
    assert c0 == 1
    assert c1**2 < 4 * c2


def test_noise_gives_no_information_on_the_training_sample(training_sample):
    """Without cross-fitting, the 300 parameters would give a significance of about √300."""
    observable = ConditionalMean.train(training_sample, lambda e: straight(e.assign(x=e["noise"])), bins=100)
    prediction, truth = observable(training_sample.events), training_sample.weights
    correlation = np.corrcoef(prediction.coefficients[:, 1], truth.coefficients[:, 1])[0, 1]
    assert abs(correlation) * np.sqrt(len(training_sample)) < 3 * np.sqrt(2)


def test_backgrounds_of_the_same_shape_halve_it(toy, training_sample, corrected):
    background = Simulation(training_sample.events[["x"]], training_sample.weights.at())
    signal = ConditionalMean.train(training_sample, straight, bins=4)
    total = ConditionalMean.train(training_sample, straight, backgrounds=[background], bins=4)
    assert (signal.includes_backgrounds, total.includes_backgrounds) == (False, True)
    events = training_sample.events
    halved = signal(events).coefficients[:, 1] / 2
    assert np.median(np.abs(total(events).coefficients[:, 1] - halved)) < 1e-3


@pytest.mark.parametrize("at", [None, {"a": 0.3}])
def test_save_load_and_pickle(learned, training_sample, tmp_path, at):
    observable = ConditionalMean.train(training_sample, learned, at=at)
    observable.save(tmp_path / "z.tgc")
    events = training_sample.events[:500]
    for copy in (tgc.load(tmp_path / "z.tgc"), pickle.loads(pickle.dumps(observable))):
        assert np.array_equal(copy(events).coefficients, observable(events).coefficients)
        assert repr(copy) == repr(observable)


def test_own_base_is_not_saved(corrected, tmp_path):
    with pytest.raises(TGCError, match="is your own code"):
        corrected.save(tmp_path / "z.tgc")


def test_no_events(corrected, training_sample):
    assert corrected(training_sample.events[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        (None, {}, "observable must be a function"),
        (straight, {"bins": 0}, "bins must be a whole number"),
        (straight, {"bins": 10**9}, "must not exceed"),
        (straight, {"at": {"b": 1.0}}, "Unknown coupling 'b'"),
        (straight, {"at": 1.0}, "Give couplings by name"),
        (lambda e: straight(e).linearised(), {"at": {"a": 20.0}}, "not positive at the expansion point"),
        (lambda e: straight(e.round()), {}, "the same values of the observable"),
    ],
)
def test_bad_input(training_sample, observable, options, message):
    with pytest.raises(TGCError, match=message):
        ConditionalMean.train(training_sample, observable, **options)
