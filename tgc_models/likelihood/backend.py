"""The array functions that the formulas use, so that one formula serves NumPy and TensorFlow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..core.monomials import Array

#: Added to the negative log-likelihood where a rate is negative: finite, so that minimisers can back away.
PENALTY = 1e8
TINY = 1e-30


class Backend:
    """A NumPy-like module, plus the functions that NumPy lacks."""

    def __init__(self, module: Any, log_ndtr: Callable[[Any], Any]) -> None:
        self._module = module
        self.log_ndtr = log_ndtr

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)

    def compute_where(
        self, condition: Any, function: Callable[..., Any], arguments: tuple[Any, ...], other: Any
    ) -> Any:
        """`function(*arguments)` where the condition holds and `other` elsewhere. The function must be valid at 1."""
        if self._module is not np:
            return self.where(condition, function(*(self.where(condition, a, 1.0) for a in arguments)), other)
        condition, result, *full = np.broadcast_arrays(condition, other, *arguments)
        result = result.copy()
        result[condition] = function(*(argument[condition] for argument in full))
        return result


NUMPY = Backend(np, special.log_ndtr)


def forbid(rate: Any, occupied: Any, xp: Backend) -> Any:
    """The penalty for a rate that is negative, or zero where something was observed; it slopes back to safety."""
    forbidden = xp.logical_or(rate < -TINY, xp.logical_and(rate <= 0, occupied))
    return xp.where(forbidden, PENALTY * (1 - rate), 0.0)


def central_differences(function: Callable[[Array], Array], points: Array, steps: Array) -> tuple[Array, Array]:
    """First and unmixed second derivatives of a function of (rows, parameters), as (rows, parameters, ...)."""
    centre = function(points)
    first = np.empty((*points.shape, *centre.shape[1:]))
    second = np.empty_like(first)
    for index, shift in enumerate(np.diag(steps)):
        above, below = function(points + shift), function(points - shift)
        first[:, index] = (above - below) / (2 * steps[index])
        second[:, index] = (above + below - 2 * centre) / steps[index] ** 2
    return first, second


def transpose(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)
