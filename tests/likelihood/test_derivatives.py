import numpy as np
import pytest

import tgc_models as tgc
from tgc_models.likelihood.sampling import cancel_negative_weights


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("mc_errors", ["integrated", "profiled", "off"])
def test_gradient_is_that_of_the_likelihood(process, kind, extended, mc_errors):
    systematics = [tgc.Normalisation("lumi", 0.05), tgc.Normalisation("rate", 0.3, sample="backgrounds")]
    if kind is not tgc.UnbinnedModel:
        up, down = (process.simulate(3000, seed=1, shift=shift) for shift in (0.1, -0.05))
        systematics.append(tgc.Shape("scale", up=up, down=down))
    channel = process.channel(n=3000, backgrounds=[process.background(1000, seed=2)], systematics=systematics)
    model = kind([channel], extended=extended, mc_errors=mc_errors)
    solution = model._estimator.solve(model.sample(seed=3)._data)
    point = np.array([0.3, -0.2, 0.5, -0.7, 0.4])[: len(model._names)]
    steps, rows = 1e-5 * np.eye(len(point)), np.zeros(len(point), dtype=int)
    above, below = (solution.likelihood.nll(point + sign * steps, solution.data, rows) for sign in (1, -1))
    gradient = solution.likelihood.derivatives(point[None], solution.data, rows[:1])[0][0]
    assert gradient == pytest.approx((above - below) / 2e-5, rel=1e-3, abs=1e-3)


def test_cancelling_negative_weights_keeps_the_moments(process):
    rng = np.random.default_rng(2)
    polynomials = process.simulate(20_000, seed=1).weights.restrict(["a"]).coefficients * 20_000
    weights = np.where(rng.random(20_000) < 0.2 + 0.1 * polynomials[:, 1], -1.0, 1.0)
    positive = cancel_negative_weights(weights, polynomials, np.zeros(1))
    assert positive.min() >= 0
    assert positive @ polynomials == pytest.approx(weights @ polynomials, rel=1e-4)
    with pytest.raises(tgc.TGCError, match="outweigh"):
        cancel_negative_weights(np.where(polynomials[:, 1] < -0.4, -1.0, 1.0), polynomials, np.zeros(1))
