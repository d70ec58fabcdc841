"""Decays of unpolarised taus."""

import numpy as np

from ..core.monomials import Array
from .table import MU, TAU, E
from .vectors import boost, direction, isotropic, split

_MASS = 1.777
_HADRON_MASS = 0.775  # every hadronic decay is taken as τ → ρ ν
_TO_ELECTRON, _TO_MUON = 0.178, 0.174


def visible_products(taus: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The momentum that each decay leaves visible, and what carries it: E, MU, or TAU for hadrons."""
    n = taus.shape[1]
    kinds = np.array([E, MU, TAU], dtype=np.int8)[np.digitize(rng.random(n), [_TO_ELECTRON, _TO_ELECTRON + _TO_MUON])]
    # Michel's spectrum, 2x²(3 − 2x), is an equal mixture of 4x³ and 12x²(1 − x).
    michel = np.where(rng.random(n) < 0.5, rng.beta(4, 1, n), rng.beta(3, 2, n))
    seen = np.where(kinds == TAU, _HADRON_MASS**2, 0.0)
    lost = np.where(kinds == TAU, 0.0, _MASS**2 * (1 - michel))
    at_rest, _ = split(np.full(n, _MASS**2), seen, lost, isotropic(n, rng))
    # The generator's taus are massless: they get their mass here, at the same energy.
    energy = np.maximum(taus[0], _MASS)
    in_flight = np.concatenate([energy[None], np.sqrt(energy**2 - _MASS**2) * direction(taus)])
    return boost(at_rest, in_flight, np.full(n, _MASS)), kinds
