"""A fit says when its simulation cannot support its errors."""

import numpy as np
import pandas as pd
import pytest

import tgc_models as tgc


def messages(model, data):
    with pytest.warns(tgc.TGCWarning) as caught:
        result = tgc.fit(model, data)
    return result, " ".join(str(each.message) for each in caught)


def test_data_that_outnumber_the_simulation_are_reported(process, kind):
    channel = process.channel(n=3000, luminosity=9000.0)
    data = process.simulate(100_000, seed=2).sample({"a": 0.5}, luminosity=9000.0, seed=3)
    result, text = messages(kind([channel], ["a"]), data)
    weights = channel.signal.weights.at(result.values)
    assert f"worth {weights.sum() ** 2 / (weights @ weights):,.0f} events, against {len(data):,} in the data" in text


def test_an_unbinned_fit_reports_a_monte_carlo_error_that_grew(process):
    """The calibration model takes that error at the estimate, so it gives the true factor."""
    channel = process.channel(n=4000, luminosity=1000.0)
    data = process.simulate(100_000, seed=2).sample({"a": 3.0}, luminosity=1000.0, seed=3)
    result, text = messages(tgc.UnbinnedModel([channel], ["a"]), data)
    calibrated, _ = messages(tgc.CalibrationModel([channel], ["a"]), data)
    assert f"about {calibrated.errors['a'] / result.errors['a']:.1f} times too small" in text


def test_a_fit_drawn_to_zero_is_reported_though_it_has_no_bias_there(process):
    def too_flat(events):
        return tgc.Quadratic(["a"], process.observable(events).restrict(["a"]).coefficients * [1, 1, 0.5])

    signal = process.simulate(100_000, seed=1)
    model = tgc.UnbinnedModel([tgc.Channel("toy", signal, too_flat, luminosity=200.0)], ["a"])
    # Evenly spaced events, so that the estimate is zero.
    _, text = messages(model, pd.DataFrame({"x": np.linspace(-0.995, 0.995, 200), "y": 0.0}))
    assert "a bias on a if the truth lies two errors from the estimate" in text
