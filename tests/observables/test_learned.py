import io
import os
import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tgc_models as tgc
from tgc_models import Quadratic, Simulation, TGCError, TGCWarning
from tgc_models.observables.calibration import calibration_points
from tgc_models.observables.learned import LearnedObservable

QUICK = {"folds": 2, "width": 16, "seed": 1}


def test_keeps_the_information_of_the_closed_form_optimum(toy, learned, independent_sample):
    assert toy.information(learned, independent_sample) > 0.98 * toy.information(toy.optimum, independent_sample)


def test_both_terms_are_the_conditional_mean(toy, learned, independent_sample):
    events = independent_sample.events
    truth = toy.optimum(events).coefficients[:, 1:]
    residuals = learned(events).coefficients[:, 1:] - truth
    assert (np.mean(residuals**2, axis=0) < 0.02 * truth.var(axis=0)).all()


def test_reproduces_the_cross_section(toy, learned, training_sample):
    difference, error = toy.closure(learned, training_sample)
    assert (np.abs(difference) < 2 * error).all()


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6), st.floats(-1e4, 1e4))
def test_positive_everywhere(learned, x, noise, a):
    polynomial = learned(pd.DataFrame({"x": [x], "noise": [noise]}))
    c0, c1, c2 = polynomial.coefficients[0]
    assert c0 == 1
    assert c1**2 < 4 * c2
    assert polynomial.at({"a": a}) > 0


@pytest.mark.parametrize("weights", [{"proposal_width": 0.8}, {"negative": 0.25}], ids=["heavy", "signed"])
def test_awkward_weights_do_not_bias_it(toy, independent_sample, weights):
    sample = toy.smeared(40_000, 3, **weights)
    observable = LearnedObservable.train(sample, features=["x"], **QUICK)
    assert toy.information(observable, independent_sample) > 0.98 * toy.information(toy.optimum, independent_sample)
    difference, error = toy.closure(observable, independent_sample)
    assert (np.abs(difference) < 4 * np.hypot(error, toy.closure(observable, sample)[1])).all()


def test_rare_large_ratios_count_in_full():
    """At x > 0, one event in fifty carries the whole effect: a median-like loss would see none."""
    rng = np.random.default_rng(4)
    x = rng.uniform(-1, 1, 40_000)
    t = np.where(x > 0, 50 * (rng.random(len(x)) < 0.02), 1.0)
    sample = Simulation({"x": x}, Quadratic(["a"], np.column_stack([np.ones(len(x)), 2 * t, t**2])))
    terms = LearnedObservable.train(sample, features=["x"], **QUICK)(sample.events).coefficients
    error = 1 / np.sqrt(0.02 * np.count_nonzero(x > 0.2))
    assert terms[x > 0.2, 1:].mean(axis=0) == pytest.approx([2, 50], rel=4 * error)
    assert terms[x < -0.2, 1].mean() == pytest.approx(2, rel=4 * error)


def test_a_resonance_a_thousandth_of_the_range_wide_is_resolved(toy):
    def exact(events):
        t = np.where(np.abs(events["mass"] - 85) < 20, np.tanh(events["mass"] - 85), 0.0)
        return Quadratic(["a"], np.column_stack([np.ones(len(t)), 2 * t, t**2 + 0.1]))

    def sample(n, seed):
        rng = np.random.default_rng(seed)
        events = pd.DataFrame({"mass": np.where(rng.random(n) < 0.3, rng.normal(85, 2, n), rng.uniform(200, 2000, n))})
        return Simulation(events, exact(events))

    observable, test = LearnedObservable.train(sample(5000, 14), features=["mass"], **QUICK), sample(20_000, 15)
    assert toy.information(observable, test) > 0.95 * toy.information(exact, test)


def test_backgrounds_dilute_it_by_the_purity(toy, diluted, independent_sample):
    x = independent_sample.events["x"].to_numpy()
    signal, other = np.exp(-(x**2) / 2 / 1.49) / 1.49**0.5, np.exp(-((x - 1) ** 2) / 2 / 0.36) / 0.6
    truth = toy.optimum(independent_sample.events).coefficients[:, 1:] * (signal / (signal + other))[:, None]
    residuals = diluted(independent_sample.events).coefficients[:, 1:] - truth
    assert diluted.includes_backgrounds
    assert (np.mean(residuals**2, axis=0) < 0.02 * np.mean(truth**2, axis=0)).all()


def test_signal_alone_is_marked_as_such(learned):
    assert learned.includes_backgrounds is False
    assert (learned.couplings, learned.features) == (("a",), ("x", "noise"))


def test_couplings_of_any_scale_and_kind(toy, training_sample, independent_sample):
    def widen(sample):
        weights = sample.weights.change_basis({"tiny": {"a": 1e-7}, "huge": {"a": 1e6}, "idle": {}})
        square = sample.weights.coefficients[:, :1] * np.outer(sample.events["x"] ** 2, [0, 0, 1])
        return sample.replace(weights=weights + Quadratic(["square"], square))

    observable = LearnedObservable.train(widen(training_sample), features=["x"], **QUICK)
    test = widen(independent_sample)
    best = toy.information(toy.optimum, independent_sample)
    assert toy.information(observable, test, "tiny") > 0.98 * best * 1e-14
    assert toy.information(observable, test, "huge") > 0.98 * best * 1e12
    polynomials = observable(test.events)
    assert not polynomials.restrict(["idle"]).coefficients[:, 1:].any()
    _, linear, quadratic = polynomials.restrict(["square"]).coefficients.T
    assert not linear.any()
    assert np.mean((quadratic - test.events["x"] ** 2) ** 2) < 0.02 * np.var(test.events["x"] ** 2)


def test_text_features_and_azimuths(toy):
    def sample(n, seed):
        rng = np.random.default_rng(seed)
        events = pd.DataFrame(
            rng.normal(size=(n, 6)), columns=[p + c for p in ("a_", "b_") for c in ("px", "py", "pz")]
        )
        events["kind"] = rng.choice(["e", "mu"], n)
        return Simulation(events, exact(events))

    def exact(events):
        turn = np.arctan2(events["a_py"], events["a_px"]) - np.arctan2(events["b_py"], events["b_px"])
        t = np.sin(2 * turn) * np.where(events["kind"] == "e", 1, -1)
        return Quadratic(["a"], np.column_stack([np.ones(len(t)), 2 * t, t**2 + 0.1]))

    training, test = sample(5000, 6), sample(20_000, 7)
    observable = LearnedObservable.train(training, features=training.events.columns, **QUICK)
    assert toy.information(observable, test) > 0.95 * toy.information(exact, test)
    with pytest.raises(TGCError, match=r"'tau' in row 0.*only e, mu"):
        observable(test.events.assign(kind="tau"))


def test_improves_on_a_start_that_knows_what_the_features_do_not(toy, training_sample, independent_sample):
    observable = LearnedObservable.train(training_sample, features=["noise"], start=toy.naive, **QUICK)
    assert toy.information(observable, independent_sample) > toy.information(toy.naive, independent_sample)


def noise_sample(n=3000):
    rng = np.random.default_rng(8)
    t = rng.normal(size=n)
    events = pd.DataFrame(rng.normal(size=(n, 12))).add_prefix("f")
    return Simulation(events, Quadratic(["a"], np.column_stack([np.ones(n), 2 * t, t**2])))


def test_noise_gives_no_information_on_the_training_sample():
    sample = noise_sample()
    observable = LearnedObservable.train(sample, features=sample.events.columns, seed=1)
    products = observable(sample.events).coefficients[:, 1] * sample.weights.coefficients[:, 1]
    # Folds that learn from each other can have twice the variance of independent ones.
    assert products.sum() < 3 * np.sqrt(2) * np.linalg.norm(products)


def test_no_weight_reaches_its_own_prediction_even_through_a_learned_start(toy):
    def predictions(sample):
        first = LearnedObservable.train(sample, features=["x"], **QUICK)
        second = LearnedObservable.train(sample, features=["noise"], start=first, width=16, seed=2)
        return [observable(sample.events).coefficients for observable in (first, second)]

    sample = toy.smeared(2000, 9)
    changed = sample.weights.coefficients.copy()
    changed[0] = np.array([1, 4, 5]) * 3 / 2000
    before, after = predictions(sample), predictions(sample.replace(weights=Quadratic(["a"], changed)))
    for old, new in zip(before, after, strict=True):
        assert np.array_equal(old[0], new[0])
        assert (old != new).any(axis=1).mean() == pytest.approx(0.5, abs=0.1)


def test_prediction_follows_the_event(learned, training_sample):
    events = training_sample.events
    whole = learned(events).coefficients
    order = np.random.default_rng(0).permutation(len(events))
    mask = (events["z"] > 0).to_numpy()
    combined = Simulation.combine([training_sample, training_sample.select(mask)])
    assert learned(events.iloc[order]).coefficients == pytest.approx(whole[order], abs=1e-12)
    assert learned(combined.events).coefficients == pytest.approx(np.vstack([whole, whole[mask]]), abs=1e-12)
    assert learned(events.astype("float32")).coefficients == pytest.approx(whole, abs=1e-5)
    text = pd.read_csv(io.StringIO(events.to_csv(float_format="%.6g")))
    assert (np.abs(learned(text).coefficients - whole) > 1e-4).any(axis=1).mean() < 1e-3
    assert learned(events.iloc[:0]).shape == (0,)


def test_seeded_and_leaves_everything_alone(toy):
    sample = toy.smeared(1000, 10)
    events, states = sample.events.copy(), (random.getstate(), pickle.dumps(np.random.get_state()))  # noqa: NPY002
    first, again, other = (
        LearnedObservable.train(sample, features=["x"], **(QUICK | {"seed": seed}))(events).coefficients
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert sample.events.equals(events)
    assert states == (random.getstate(), pickle.dumps(np.random.get_state()))  # noqa: NPY002


def test_saves_with_its_start_and_loads_without_tensorflow(toy, learned, tmp_path):
    sample = toy.smeared(1000, 11)
    observable = LearnedObservable.train(sample, features=["x"], start=learned, width=8, seed=1)
    expected = observable(sample.events).coefficients
    assert np.array_equal(pickle.loads(pickle.dumps(observable))(sample.events).coefficients, expected)
    observable.save(tmp_path / "o.tgc")
    sample.save(tmp_path / "s.tgc")
    script = (
        "import sys, tgc_models as tgc; tgc.load('o.tgc')(tgc.load('s.tgc').events).save('q.tgc');"
        "assert 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert tgc.load(tmp_path / "q.tgc").coefficients == pytest.approx(expected, abs=1e-12)


def test_a_file_of_the_first_release_predicts_what_it_did():
    """The hash, the derived inputs and the network are all part of the format."""
    folder = Path(__file__).parent / "data"
    observable, sample = (tgc.load(folder / f"{name}_v1.tgc") for name in ("observable", "predictions"))
    assert observable(sample.events).coefficients == pytest.approx(sample.weights.coefficients, abs=1e-9)


def test_own_start_is_not_saved(toy, tmp_path):
    observable = LearnedObservable.train(toy.smeared(500, 12), features=["x"], start=toy.naive, **QUICK)
    with pytest.raises(TGCError, match=r"its start.*is your own code"):
        observable.save(tmp_path / "o.tgc")
    assert not list(tmp_path.iterdir())


@pytest.mark.study
def test_training_prints_nothing():
    script = (
        "import numpy as np, tgc_models as tgc; x = np.linspace(-1, 1, 500);"
        "sample = tgc.Simulation({'x': x}, tgc.Quadratic(['a'], np.c_[x**0, x, x**2]));"
        "tgc.LearnedObservable.train(sample, features=['x'], seed=1, width=8)"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, env=environment)
    assert run.stdout + run.stderr == ""


def test_weights_that_are_not_positive_warn_and_keep_their_linear_term(toy, training_sample, independent_sample):
    linear = training_sample.replace(weights=training_sample.weights.linearised())
    with pytest.warns(TGCWarning, match=r"does not reproduce the terms a\^2"):
        observable = LearnedObservable.train(linear, features=["x"], **QUICK)
    points = calibration_points(observable, independent_sample, "a")
    assert np.polyfit(points.predicted, points.true, 1)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["xx"]}, "Unknown feature 'xx'. Did you mean 'x'"),
        ({"features": []}, "features is empty"),
        ({"features": ["x", "x"]}, "distinct"),
        ({"features": ["hole"]}, "missing or infinite in 1 events, first in row 7"),
        ({"features": ["sign"]}, "the same values of all features"),
        ({"features": ["name"]}, "text with 1000 different values"),
        ({"features": ["vector"]}, "one number per event"),
        ({"couplings": ["b"]}, "Unknown coupling 'b'"),
        ({"couplings": []}, "no coupling"),
        ({"folds": 1}, "folds must be a whole number of at least 2"),
        ({"width": 0}, "width"),
        ({"seed": None}, "seed"),
        ({"start": "matrix element"}, "start must be a function"),
        ({"start": len}, "must return a Quadratic"),
        ({"backgrounds": "qq"}, "list of Simulation"),
        ({"backgrounds": [Simulation({"y": [1.0]}, [1.0])]}, "Unknown feature 'x'"),
        ({"backgrounds": [Simulation({"x": [1.0]}, [-2.0])]}, "positive cross-section"),
        ({"backgrounds": [Simulation({"x": [1.0]}, [2.0])]}, "worth 2 of equal weight"),
    ],
)
def test_bad_input(toy, options, message):
    sample = toy.smeared(1000, 13)
    x = sample.events["x"]
    events = sample.events.assign(hole=x.mask(x.index == 7), sign=x > 0, name=x.astype(str), vector=[[1, 2]] * len(x))
    with pytest.raises(TGCError, match=message):
        LearnedObservable.train(sample.replace(events=events), **({"features": ["x"], "seed": 1} | options))


def test_bad_events_and_folds(learned, training_sample):
    with pytest.raises(TGCError, match="must be a DataFrame"):
        learned(training_sample)
    with pytest.raises(TGCError, match="Unknown feature 'noise'"):
        learned(training_sample.events[["x"]])
    with pytest.raises(TGCError, match="must be a Simulation"):
        LearnedObservable.train(training_sample.events, features=["x"], seed=1)
    with pytest.raises(TGCError, match="as in the learned start"):
        LearnedObservable.train(training_sample, features=["x"], start=learned, folds=7, seed=1)
