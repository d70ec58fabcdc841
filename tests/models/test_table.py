import numpy as np
import pytest
from scipy import stats

import tgc_models as tgc

SLOPES = np.array([[1.0, 0.5], [-2.0, 1.0], [0.5, 3.0], [1.0, -1.0]])
PREDICTION = tgc.Quadratic(["a", "b"], np.column_stack([[10, 20, 0, 5], SLOPES, np.zeros((4, 3))]))
COVARIANCE = 0.04 * (np.eye(4) + 0.3)
VALUES = np.array([10.3, 19.8, 0.4, 4.7])


def test_a_linear_table_is_generalised_least_squares():
    result = tgc.fit(tgc.TableModel(PREDICTION, covariance=COVARIANCE), VALUES)
    weight, offsets = np.linalg.inv(COVARIANCE), VALUES - PREDICTION.at()
    covariance = np.linalg.inv(SLOPES.T @ weight @ SLOPES)
    best = covariance @ SLOPES.T @ weight @ offsets
    chi2 = (offsets - SLOPES @ best) @ weight @ (offsets - SLOPES @ best)
    assert list(result.values.values()) == pytest.approx(best, abs=1e-6)
    assert result.covariance.to_numpy() == pytest.approx(covariance, rel=1e-5)
    assert np.linalg.inv(tgc.information(result.model)) == pytest.approx(covariance)
    goodness = result.goodness_of_fit()
    assert (goodness.statistic, goodness.dof, goodness.p_value) == pytest.approx((chi2, 2, stats.chi2.sf(chi2, 2)))
    reach = stats.norm.ppf(0.975) * np.sqrt(covariance[0, 0])
    assert result.interval("a", 0.95).segments == [pytest.approx((best[0] - reach, best[0] + reach), abs=1e-6)]
    (line,) = result.contour("a", "b", 0.95).lines
    distances = np.einsum("ni,ij,nj->n", line - best, np.linalg.inv(covariance), line - best)
    assert distances == pytest.approx(stats.chi2.ppf(0.95, 2), rel=1e-3)


def test_toys_of_a_table_have_unit_pulls():
    study = tgc.run_toys(tgc.TableModel(PREDICTION, covariance=COVARIANCE), {"a": 0.3}, n=1000, seed=1)
    for name in "ab":
        assert study.pull_width(name).value == pytest.approx(1, abs=4 / np.sqrt(2000))
        assert study.coverage(name).value == pytest.approx(0.6827, abs=4 * study.coverage(name).error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"errors": [1, 1, 0, 1]}, "greater than zero"),
        ({"covariance": np.ones(4)}, "errors="),
        ({"covariance": np.ones((4, 4))}, "positive definite"),
        ({"covariance": np.triu(COVARIANCE)}, "symmetric"),
    ],
)
def test_bad_uncertainties_are_named(options, message):
    with pytest.raises(tgc.TGCError, match=message):
        tgc.TableModel(PREDICTION, **options)
