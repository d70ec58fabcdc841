"""Closure through the full detector: fit large pseudo-data sets, with background, from an independent simulation."""

import argparse

import pandas as pd

import tgc_models as tgc
from tgc_models import ww
from tgc_models.cli.reproduce.experiment import METHODS, by_flavour
from tgc_models.inference.result import quiet_fit

TRUTHS = {"alpha_wphi": (-1.0, 0.0, 1.0), "alpha_w": (-1.0, 0.0, 1.0), "alpha_bphi": (-2.0, 0.0, 2.0)}
#: In pb⁻¹ for each generated event. The data are then 4% of the sample they come from, and add that to their variance.
LUMINOSITY_PER_EVENT = 0.006


def detected(events, seed):
    """The signal and the background of each channel."""
    samples = ww.generate(events, seed=seed), ww.background(events // 4, seed=seed + 1)
    return [by_flavour(ww.Detector().simulate(each, seed=seed + index)) for index, each in enumerate(samples)]


def closure(events, seed):
    """A row for each true point and method. The methods see the same data; each true point has its own."""
    (signal, background), pools = detected(events, 100 * seed), detected(events, 100 * seed + 2)
    luminosity, seeds, rows = LUMINOSITY_PER_EVENT * events, iter(range(100 * seed + 4, 100 * (seed + 1))), []
    pool = {name: tgc.Simulation.concatenate([each[name] for each in pools]) for name in signal}
    channels = [
        tgc.Channel(name, signal[name], ww.MatrixElement(), luminosity=luminosity, backgrounds=[background[name]])
        for name in signal
    ]
    for coupling, truths in TRUTHS.items():
        models = {method: METHODS[method](channels, [coupling]) for method in ("binned", "calibration", "naive")}
        for truth in truths:
            data = {
                name: pool[name].sample({coupling: truth}, luminosity=luminosity, seed=next(seeds)) for name in pool
            }
            for method, model in models.items():
                result = quiet_fit(model, data)
                bias, error = result.values[coupling] - truth, result.errors[coupling]
                point = {"coupling": coupling, "truth": truth, "events": sum(map(len, data.values()))}
                outcome = {"status": result.status, "warnings": len(result.warnings)}
                rows.append(point | {"method": method, "bias": bias, "error": error, "pull": bias / error} | outcome)
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=600_000, help="generated for the models, and again for the data")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    table = closure(arguments.events, arguments.seed)
    print(table.round(3).to_string(index=False))
    for method, pulls in table.groupby("method")["pull"]:
        print(f"{method}: chi2 = {(pulls**2).sum():.1f} for {len(pulls)} points")


if __name__ == "__main__":
    main()
