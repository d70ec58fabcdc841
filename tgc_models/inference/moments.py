"""Figures that describe a distribution of toys, each with its error."""

import math

import numpy as np

from ..core.monomials import Array
from .records import Measured

_CORE = 2.0
_DENSITY_OVER_AREA = math.exp(-(_CORE**2) / 2) / math.sqrt(2 * math.pi) / math.erf(_CORE / math.sqrt(2))
# ⟨z²⟩ and ⟨z⁴⟩ of a unit Gaussian within the core.
_SECOND = 1 - 2 * _CORE * _DENSITY_OVER_AREA
_FOURTH = 3 * _SECOND - 2 * _CORE**3 * _DENSITY_OVER_AREA
UNKNOWN = Measured(math.nan, math.nan)


def mean(values: Array) -> Measured:
    values = values[np.isfinite(values)]
    return (
        Measured(float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))))
        if len(values) > 1
        else UNKNOWN
    )


def width(values: Array) -> Measured:
    """The standard deviation; its error does not assume a Gaussian."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return UNKNOWN
    spread, squares = float(values.std(ddof=1)), (values - values.mean()) ** 2
    return Measured(spread, float(squares.std() / math.sqrt(len(values)) / (2 * spread)) if spread else 0.0)


def core(values: Array) -> tuple[float, Measured]:
    """The centre and width of the Gaussian that fits, by maximum likelihood, what lies within two widths of it."""
    values = values[np.isfinite(values)]
    if len(values) < 10:
        return math.nan, UNKNOWN
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
    spread, inside = (high - low) / 1.349, values
    for _ in range(200):
        inside, before = values[np.abs(values - centre) <= _CORE * spread], (centre, spread)
        centre, spread = inside.mean(), inside.std() / math.sqrt(_SECOND)
        if (centre, spread) == before or not spread:
            break
    return float(centre), Measured(float(spread), float(spread / math.sqrt(len(inside) * (_FOURTH - _SECOND**2))))


def share(passed: Array) -> Measured:
    """A binomial fraction; its error does not vanish at 0 or 1."""
    smoothed = (passed.sum() + 0.5) / (len(passed) + 1)
    return Measured(float(passed.mean()), math.sqrt(smoothed * (1 - smoothed) / len(passed)))
