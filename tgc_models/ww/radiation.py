"""Initial-state radiation and the Coulomb attraction of the two Ws."""

import math

import numpy as np

from ..core.monomials import Array
from .electroweak import Electroweak
from .vectors import velocity_factor

_ALPHA = 1 / 137.035999  # both effects involve nearly real photons
_ELECTRON_MASS = 0.51099895e-3


def draw_energy_fractions(sqrt_s: float, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The fractions x of its energy that a beam keeps, and their weights under the structure function.

    That is the leading-logarithmic one, with soft photons exponentiated and hard ones to second order:

        D(x) = b (1−x)^(b−1) exp(b (3/4 − γ)) / Γ(1+b) − b (1+x)/2
               − b²/8 [(1+3x²) ln(x)/(1−x) + 4 (1+x) ln(1−x) + 5 + x],     b = (α/π) (ln(s/mₑ²) − 1)
    """
    b = _ALPHA / math.pi * (2 * math.log(sqrt_s / _ELECTRON_MASS) - 1)
    lost = np.clip(rng.random(n) ** (1 / b), 1e-300, 1 - 1e-12)
    x = 1 - lost
    soft = math.exp(b * (0.75 - np.euler_gamma)) / math.gamma(1 + b)
    second_order = (1 + 3 * x**2) * np.log1p(-lost) / lost + 4 * (1 + x) * np.log(lost) + 5 + x
    return x, soft - ((1 + x) / 2 + b / 8 * second_order) * lost ** (1 - b)


def coulomb_factor(s: Array, first: Array, second: Array, electroweak: Electroweak) -> Array:
    """The first-order correction for unstable Ws of these squared masses; 1 + απ/2β for stable ones."""
    velocity = np.maximum(velocity_factor(s, first, second), 1e-12)
    at_pole = np.sqrt(1 - 4 * electroweak.w_mass * complex(electroweak.w_mass, -electroweak.w_width) / s)
    shifted = np.abs(at_pole + np.abs(first - second) / s)
    return 1 + _ALPHA / velocity * np.arctan2(2 * velocity * at_pole.imag, shifted**2 - velocity**2)
