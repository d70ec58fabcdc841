"""What each approximation loses of the information in WW events, and the bias of the unbinned fit with each."""

import argparse
import time

import numpy as np
import pandas as pd

import tgc_models as tgc
from tgc_models import ww

COUPLINGS = ["alpha_wphi", "alpha_w", "alpha_bphi"]
MOMENTA = [f"{name}_{part}" for name in ("lepton", "neutrino", "jet1", "jet2") for part in ("e", "px", "py", "pz")]
FEATURES = [*MOMENTA, "lepton_charge", "flavour"]
ELEMENT = ww.MatrixElement()
# The paper's luminosity, and one at which a bias has fewer fluctuations to hide behind, in pb⁻¹.
LUMINOSITIES = (10.0, 200.0)
TRUTHS = (0.0, 1.0)


def simulate(n, seed):
    sample = ww.Detector().simulate(ww.generate(n, sqrt_s=172.0, seed=seed), seed=seed + 1)
    return sample.replace(events=sample.events.join(ww.angles(sample.events)))


def by_flavour(sample):
    return {flavour: sample.select(sample.events["flavour"] == flavour) for flavour in ("mu", "e", "tau")}


def channels(samples, observable, luminosity=LUMINOSITIES[0]):
    return [tgc.Channel(name, sample, observable, luminosity=luminosity) for name, sample in samples.items()]


def train(label, sample, **options):
    clock, cpu = time.perf_counter(), time.process_time()
    observable = tgc.LearnedObservable.train(sample, features=FEATURES, couplings=COUPLINGS, seed=5, **options)
    print(f"{label}: {time.process_time() - cpu:.0f} s of CPU, {time.perf_counter() - clock:.0f} s in all", flush=True)
    return observable


def budget(coupling, training, independent, learned):
    """Everything is built from `training` and measured on `independent`."""
    own = channels(training, ELEMENT)
    corrected = [
        tgc.Channel(name, sample, tgc.ConditionalMean.train(sample, ELEMENT, couplings=[coupling]), luminosity=10.0)
        for name, sample in training.items()
    ]
    return tgc.information_budget(
        channels(independent, ELEMENT),
        [coupling],
        observables={"true momenta, jets folded": ww.MatrixElement(truth=True), **learned, "matrix element": ELEMENT},
        models={
            "conditional mean": tgc.CalibrationModel(corrected, [coupling]),
            "calibration model": tgc.CalibrationModel(own, [coupling]),
            "binned model": tgc.BinnedModel(own, [coupling]),
        },
        histograms={"W angle, 10 bins": {"cos_theta_w": np.linspace(-1, 1, 11)}},
    )


def print_budgets(budgets):
    for title, column, reference in (
        ("Expected error at 10 pb⁻¹", "error", "true kinematics"),
        ("Share of the information in the true kinematics", "share", "true kinematics"),
        ("Share of the information in the matrix element", "share", "matrix element"),
    ):
        table = pd.concat([each.table(reference) for each in budgets])
        cells = table[column].map("{:.3f}".format) + table[f"{column}_mc"].map(" ± {:.3f}".format)
        print(f"\n{title}\n{cells.unstack().loc[cells.index.unique(0), COUPLINGS].to_string()}", flush=True)


def print_toys(coupling, training, independent, observables, n):
    """The fluctuations of the two simulations shift all toys alike, so they are added to the error of the bias."""
    print(f"\nUnbinnedModel, {coupling}, {n} toys a row from the independent sample")
    print(f"{'':16}{'pb⁻¹':>6}{'truth':>7}{'bias':>18}{'RMS':>8}{'68.3% covers':>17}{'95% covers':>17}{'failed':>8}")
    for luminosity in LUMINOSITIES:
        for label, observable in observables.items():
            model = tgc.UnbinnedModel(channels(training, observable, luminosity), [coupling])
            for truth in TRUTHS:
                at = {coupling: truth}
                study = tgc.run_toys(model, at, n=n, seed=6, pool=independent)
                bias, rms = study.bias(coupling), study.rms(coupling).value
                share = sum(
                    sum(model.expected_events(at).values()) / sum(each.effective_size(at) for each in samples.values())
                    for samples in (training, independent)
                )
                print(
                    f"{label:16}{luminosity:6.0f}{truth:7.1f}{bias.value:+10.3f} ± "
                    f"{np.hypot(bias.error, rms * np.sqrt(share)):.3f}{rms:8.3f}{study.coverage(coupling)!r:>17}"
                    f"{study.coverage(coupling, 0.95)!r:>17}{study.failed.sum():8}",
                    flush=True,
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=300_000, help="generated for each of the two samples")
    parser.add_argument("--toys", type=int, default=2000)
    parser.add_argument("--coupling", choices=COUPLINGS, default=COUPLINGS[0], help="the one that the toys fit")
    options = parser.parse_args()
    sample = simulate(options.events, 1)
    print(sample)
    training, independent = by_flavour(sample), by_flavour(simulate(options.events, 3))
    learned = {
        "learned from the matrix element": train("Training from the matrix element", sample, start=ELEMENT),
        "learned": train("Training from nothing", sample),
    }
    print_budgets([budget(coupling, training, independent, learned) for coupling in COUPLINGS])
    observables = {"learned": learned["learned"], "matrix element": ELEMENT}
    print_toys(options.coupling, training, independent, observables, options.toys)


if __name__ == "__main__":
    main()
