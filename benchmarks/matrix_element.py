"""Events per second, with all 21 coefficients and unfolded jets, of ww.MatrixElement and of plain NumPy on one core."""

import argparse
import os
import time

os.environ["NUMBA_NUM_THREADS"] = "1"

import numpy as np

from tgc_models import ww
from tgc_models.core.monomials import term_count
from tgc_models.ww import amplitudes
from tgc_models.ww.electroweak import COUPLINGS
from tgc_models.ww.table import from_table

SQRT_S = 172.0
BLOCK = 2048  # keeps NumPy's temporaries in the processor's cache
CASES = [("CC03", "cc03", "mu"), ("10 diagrams", "all", "mu"), ("20 diagrams", "all", "e")]


def with_numpy(momenta, complete, scattering):
    """The same formulas on arrays, for negative leptons in the centre-of-mass frame. It skips all input checks."""
    constants = amplitudes.Constants.of(ww.Electroweak())
    quarks = amplitudes.QUARK, amplitudes.ANTIQUARK
    coefficients = np.zeros((term_count(len(COUPLINGS)), momenta.shape[-1]))
    for start in range(0, momenta.shape[-1], BLOCK):
        block, out = momenta[..., start : start + BLOCK], coefficients[:, start : start + BLOCK]
        p, spinors, angle, square, amplitude = amplitudes.new_scratch(block.shape[-1])
        p[:2], p[2:] = np.array([[1, 0, 0, 1], [1, 0, 0, -1]])[..., None] * SQRT_S / 2, block
        amplitudes.fill_products(p, spinors, angle, square)
        amplitudes.add_squared(angle, square, quarks, complete, scattering, 1.0, 1.0, constants, amplitude, out)
    return coefficients.T


def timed(function, *arguments):
    """The result, and the least processor time of five runs; the first may include compilation."""
    times = []
    for _ in range(5):
        start = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - start)
    return result, min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000)
    n = parser.parse_args().events
    sample = ww.generate(2 * n, sqrt_s=SQRT_S, flavours="e", isr=False, seed=1).select("lepton_charge < 0")
    print(f"{'':12}{'events/s':>12}{'NumPy':>12}{'ratio':>8}")
    for label, diagrams, flavour in CASES:
        events = sample.events.assign(flavour=flavour)
        ours, seconds = timed(ww.MatrixElement(diagrams=diagrams, fold_jets=False), events)
        theirs, baseline = timed(with_numpy, from_table(events).momenta, diagrams == "all", flavour == "e")
        scale = np.abs(theirs).max(axis=1, keepdims=True)
        np.testing.assert_allclose(ours.coefficients / scale, theirs / scale, atol=1e-6)
        print(f"{label:12}{len(events) / seconds:12,.0f}{len(events) / baseline:12,.0f}{baseline / seconds:8.1f}")


if __name__ == "__main__":
    main()
