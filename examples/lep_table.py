"""Fit triple gauge couplings to LEP's combined dσ/dcosθ(W⁻): lep_table.py lep_dsigma_dcostheta.csv

The table (arXiv:1302.3415) is taken to be CC03, electrons and muons summed, with the lepton 20° or more from the beams.
Its own Standard Model prediction sets each bin's size, and our generator how that changes with the couplings.
"""

import argparse
import itertools

import numpy as np
import pandas as pd

import tgc_models as tgc
from tgc_models import ww

COLUMNS = ["sqrt_s_GeV", "cos_lo", "cos_hi", "dsigma_dcos_pb", "stat_pb", "syst_pb", "sm_flavio_pb"]
BASES = {
    "alpha": ["alpha_wphi", "alpha_w", "alpha_bphi"],
    "lep": ["delta_g1z", "delta_kappa_gamma", "lambda_gamma"],
}


def simulated(table, basis, events):
    """Our dσ/dcosθ in pb for each row of the table. The seeds do not depend on the basis, so nor do the events."""
    rows = {}
    for seed, (sqrt_s, bins) in enumerate(table.groupby("sqrt_s_GeV")):
        sample = ww.generate(events, sqrt_s=sqrt_s, flavours=["e", "mu"], diagrams="cc03", basis=basis, seed=seed)
        angles, weights = ww.angles(sample.events), sample.weights.restrict(BASES[basis])
        accepted = angles["cos_theta_lepton"].abs() < np.cos(np.radians(20))
        for row in bins.itertuples():
            inside = accepted & angles["cos_theta_w"].between(row.cos_lo, row.cos_hi, inclusive="left")
            rows[row.Index] = weights[inside.to_numpy()].sum().coefficients / (row.cos_hi - row.cos_lo)
    return tgc.Quadratic(BASES[basis], [rows[index] for index in table.index])


def fit(table, ours, couplings, *, correlated=False):
    """The table gives no correlations: take its systematic errors as independent, or as one common shift."""
    stat, syst = table["stat_pb"].to_numpy(), table["syst_pb"].to_numpy()
    covariance = np.diag(stat**2) + (np.outer(syst, syst) if correlated else np.diag(syst**2))
    prediction = ours * (table["sm_flavio_pb"].to_numpy() / ours.at())
    return tgc.fit(tgc.TableModel(prediction, couplings, covariance=covariance), table["dsigma_dcos_pb"])


def describe(result):
    sides = result.asymmetric_errors
    parts = [f"{name} = {result.values[name]:+.3f} -{down:.3f} +{up:.3f}" for name, (down, up) in sides.items()]
    if len(sides) == 2:
        parts.append(f"correlation {result.correlation.iloc[0, 1]:+.2f}")
    quality = result.goodness_of_fit()
    return ", ".join([*parts, f"chi2/dof = {quality.statistic:.1f}/{quality.dof}"])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", help=f"a CSV file with the columns {', '.join(COLUMNS)}")
    parser.add_argument("--events", type=int, default=200_000, help="generated at each energy")
    arguments = parser.parse_args(argv)
    table = tgc.read_events(arguments.table, keep=COLUMNS)
    predictions = {basis: simulated(table, basis, arguments.events) for basis in BASES}

    totals = pd.DataFrame({"measured": table["dsigma_dcos_pb"], "predicted": table["sm_flavio_pb"]})
    totals["ours"] = predictions["alpha"].at()
    totals = totals.mul(table["cos_hi"] - table["cos_lo"], axis=0).groupby(table["sqrt_s_GeV"]).sum()
    print(f"Cross-sections in pb, at zero couplings:\n{totals.round(2)}")
    for title, size, correlated in (
        ("Singly", 1, False),
        ("In pairs", 2, False),
        ("Singly, with the systematic errors fully correlated", 1, True),
    ):
        print(f"\n{title}:")
        for ours in predictions.values():
            for couplings in itertools.combinations(ours.couplings, size):
                print(describe(fit(table, ours, couplings, correlated=correlated)))


if __name__ == "__main__":
    main()
