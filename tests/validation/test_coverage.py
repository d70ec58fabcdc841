"""Toy-calibrated intervals on toys from an independent simulation."""

import pytest

from tgc_models.cli.reproduce.experiment import Experiment
from tgc_models.cli.reproduce.published import COUPLINGS

pytestmark = pytest.mark.study


@pytest.fixture(scope="module")
def experiment():
    return Experiment.simulate(200_000, seed=2)


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("method", ["binned", "calibration"])
def test_toy_calibrated_intervals_cover(script, experiment, method, coupling):
    benchmark = script("benchmarks/interval_coverage.py")
    table = benchmark.tabulate(*benchmark.measure(experiment, method, coupling, toys=10_000))
    print(table.round(4).to_string())
    # The 60 figures are each held to four errors. The mean over the true values is known well enough for the target.
    assert ((table["toys"] - table["level"]).abs() < 4 * table["error"]).all()
    for level, rows in table.groupby("level"):
        assert rows["toys"].mean() == pytest.approx(level, abs=benchmark.TARGETS[level])
