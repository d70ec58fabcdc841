"""Time and memory to generate events, measure, fit and project them, beside SciPy doing the kinematic fit alone."""

import argparse
import resource
import sys
import time

import numpy as np
from scipy import optimize

from tgc_models import ww

SQRT_S = 172.0
SCIPY_EVENTS = 30


def scipy_fit(event, sqrt_s, detector):
    """χ² and the four momenta of one row, by the textbook method: twelve components under six explicit constraints."""
    parts = ("e", "px", "py", "pz")
    measured = np.array(
        [[getattr(event, f"measured_{n}_{part}") for part in parts] for n in ("lepton", "jet1", "jet2")]
    )
    energies = measured[:, 0]
    lepton = {"e": detector.electron_resolution / np.sqrt(energies[0]), "mu": detector.muon_resolution * energies[0]}
    energy_errors = np.array([lepton.get(event.flavour, np.inf), *detector.jet_resolution / np.sqrt(energies[1:])])
    angle_errors = np.radians([detector.lepton_angle_resolution, *[detector.jet_angle_resolution] * 2])

    def momenta(x):
        return np.column_stack([np.linalg.norm(x.reshape(4, 3), axis=1), x.reshape(4, 3)])

    def chi2(x):
        p = momenta(x)[[0, 2, 3]]
        moved, seen = p[:, 1:] / p[:, :1], measured[:, 1:] / measured[:, :1]
        angles = 2 * np.linalg.norm(moved - seen, axis=1) / np.linalg.norm(moved + seen, axis=1)
        return ((np.log(p[:, 0] / energies) / energy_errors) ** 2 + (angles / angle_errors) ** 2).sum()

    def constraints(x):
        p = momenta(x)
        masses = np.sqrt((p[::2] + p[1::2]) ** 2 @ [1, -1, -1, -1])
        return [*(p.sum(axis=0) - [sqrt_s, 0, 0, 0]), *(masses - detector.w_mass)]

    start = np.insert(measured, 1, -measured.sum(axis=0), axis=0)[:, 1:].ravel()
    settings = {"method": "SLSQP", "jac": "3-point", "options": {"ftol": 1e-11, "maxiter": 500}}
    result = optimize.minimize(chi2, start, constraints={"type": "eq", "fun": constraints}, **settings)
    return result.fun if np.abs(constraints(result.x)).max() < 1e-6 else np.inf, momenta(result.x)


def project(events):
    """The optimal variables c1/c0 and c2/c0 of one coupling."""
    coefficients = ww.MatrixElement()(events).restrict(["alpha_wphi"]).coefficients
    return coefficients[:, 1:] / coefficients[:, :1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    n, detector = parser.parse_args().events, ww.Detector()

    # This small run also compiles the kernels, or loads them.
    few = detector.simulate(ww.generate(1000, sqrt_s=SQRT_S, seed=0), seed=0).events[:SCIPY_EVENTS]
    start = time.perf_counter()
    for event in few.itertuples():
        scipy_fit(event, SQRT_S, detector)
    peer = len(few) / (time.perf_counter() - start)

    def report(label, events, since):
        seconds = time.perf_counter() - since
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        print(
            f"{label:18}{events:11,}{seconds:9.1f}{events / seconds:11,.0f}{events / seconds / peer:10,.0f}{peak:9.2f}"
        )
        return time.perf_counter()

    print(f"SciPy's SLSQP fits {peer:.1f} events/s; the ratio is to that.")
    print(f"{'':18}{'events':>11}{'seconds':>9}{'events/s':>11}{'ratio':>10}{'peak GB':>9}")
    start = time.perf_counter()
    generated = ww.generate(n, sqrt_s=SQRT_S, seed=1)
    lap = report("generate", n, start)
    seen = detector.simulate(generated, seed=2)
    lap = report("detector and fit", n, lap)
    project(seen.events)
    report("project", len(seen), lap)
    report("total", n, start)
    print(f"Failed fits: {seen.metadata['failed_fits']}")


if __name__ == "__main__":
    main()
