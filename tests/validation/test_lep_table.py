"""The example that fits LEP's dσ/dcosθ."""

import numpy as np
import pytest

import tgc_models as tgc

EVENTS = 20_000


@pytest.fixture(scope="module")
def example(script):
    return script("examples/lep_table.py")


@pytest.fixture(scope="module")
def path(shared):
    return shared / "public" / "lep_dsigma_dcostheta.csv"


@pytest.fixture(scope="module")
def table(example, path):
    return tgc.read_events(path, keep=example.COLUMNS)


@pytest.fixture(scope="module")
def ours(example, table):
    return example.simulated(table, "alpha", EVENTS)


def test_our_standard_model_is_that_of_the_table(table, ours):
    """This checks the direction of the angle, the channels and the bin width."""
    total = ours.at().reshape(4, -1).sum(axis=1).repeat(10)
    # A bin's share of the events, of which half count; 5% for the O(α) corrections that we lack.
    errors = np.sqrt(total / ours.at() / (EVENTS / 2))
    assert (np.abs(ours.at() / table["sm_flavio_pb"] - 1) < 0.05 + 4 * errors).all()


@pytest.mark.parametrize(
    ("coupling", "value", "error"), [("alpha_wphi", -0.02, 0.01), ("alpha_w", -0.03, 0.02), ("alpha_bphi", -0.05, 0.05)]
)
def test_the_fits_agree_with_those_from_madgraphs_ratios(example, table, ours, coupling, value, error):
    """The reference is rounded to 0.01, and has no radiation: allow half an error for that."""
    result = example.fit(table, ours, [coupling])
    assert result.values[coupling] == pytest.approx(value, abs=0.005 + error / 2)
    assert result.errors[coupling] == pytest.approx(error, abs=0.005 + error / 4)
    at_zero = table.eval("(dsigma_dcos_pb - sm_flavio_pb)**2 / (stat_pb**2 + syst_pb**2)").sum()
    assert result.goodness_of_fit().statistic + result.scan(coupling, [0.0]).q[0] == pytest.approx(at_zero)


def test_the_script_fits_singly_and_in_pairs_in_both_bases(example, path, capsys):
    example.main([str(path), "--events=4000"])
    lines = [line for line in capsys.readouterr().out.splitlines() if "chi2/dof" in line]
    assert [line[-2:] for line in lines] == 6 * ["39"] + 6 * ["38"] + 6 * ["39"]
    single = {line.split(" = ")[0]: line.split(" = ", 1)[1] for line in lines[:6]}
    assert single["lambda_gamma"] == single["alpha_w"]
    assert single["delta_kappa_gamma"] == single["alpha_bphi"]
    assert single["delta_g1z"] != single["alpha_wphi"]
