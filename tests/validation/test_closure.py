"""Large pseudo-data sets through the full detector, with background."""

import pytest
from scipy import stats


@pytest.mark.study
def test_binned_and_calibration_fits_close_where_the_naive_fit_does_not(script):
    table = script("benchmarks/closure.py").closure(events=300_000, seed=2)
    print(table.round(3).to_string())
    chi2 = (table["pull"] ** 2).groupby(table["method"]).sum()
    # The data's own pool adds 5% to their variance.
    limit = 1.05 * stats.chi2.isf(1e-3, len(table) // 3)
    assert (table["status"] == "ok").all()
    assert max(chi2["binned"], chi2["calibration"]) < limit < chi2["naive"]
