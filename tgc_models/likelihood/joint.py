"""The likelihood of several channels and the constraints on their nuisance parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..core.archive import Saveable
from ..core.monomials import Array

TermData = tuple[Array, ...]
Derivatives = tuple[Array, Array]
NUISANCE_BOUND = 10.0
_NUMBERS_AT_ONCE = 1_000_000


def chunks(total: int, cost: int) -> list[slice]:
    """Slices of `total` items, each few enough that arrays of `cost` numbers an item stay small."""
    size = max(1, _NUMBERS_AT_ONCE // max(cost, 1))
    return [slice(start, start + size) for start in range(0, max(total, 1), size)]


class Term(Protocol):
    """One channel. `params` is (rows, parameters); each data array has as many rows, or one for all."""

    def nll(self, params: Array, data: TermData) -> Array: ...

    def derivatives(self, params: Array, data: TermData) -> Derivatives:
        """The gradient, and an approximation to the Hessian that is good enough to step by."""

    def table(self, grid: Array, data: TermData, exact: bool) -> Array:
        """−log L of every data set at every point, (data sets, points); unless `exact`, only its basins matter."""

    def cost(self, data: TermData) -> int:
        """Roughly how many numbers one row of `derivatives` holds at once."""


@dataclass(frozen=True, eq=False)
class Data(Saveable):
    """A batch of data sets: the arrays of each term, and the observed centre of each constraint."""

    terms: tuple[TermData, ...]
    constraints: Array

    def __len__(self) -> int:
        return len(self.constraints)

    def take(self, rows: Any) -> Data:
        """These data sets. An array with one row serves all of them, and is not copied."""

        def pick(array: Array) -> Array:
            return array if len(array) == 1 else array[rows]

        return Data(tuple(tuple(pick(array) for array in term) for term in self.terms), pick(self.constraints))


@dataclass(frozen=True, eq=False)
class Domain(Saveable):
    """The box of the parameters, couplings first. Equal bounds fix a parameter.

    `scales` says, for each coupling, over what distance from zero the likelihood can change its shape.
    """

    lower: Array
    upper: Array
    scales: Array

    @property
    def n_couplings(self) -> int:
        return len(self.scales)

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.lower < self.upper)

    @property
    def free_couplings(self) -> Array:
        return self.free[self.free < self.n_couplings]

    @property
    def origin(self) -> Array:
        """Zero, or the nearest point to it within the bounds."""
        return np.clip(0.0, self.lower, self.upper)

    @property
    def units(self) -> Array:
        """A natural step in each parameter."""
        return np.concatenate([self.scales, np.ones(len(self.lower) - self.n_couplings)])

    def fixing(self, values: Mapping[int, float]) -> Domain:
        lower, upper = self.lower.copy(), self.upper.copy()
        for index, value in values.items():
            lower[index] = upper[index] = value
        return replace(self, lower=lower, upper=upper)

    def stretched(self, index: int) -> Array:
        """A coupling's bounds in the coordinate asinh(λ/scale), in which grids are even."""
        return np.arcsinh(np.array([self.lower[index], self.upper[index]]) / self.units[index])

    def axis(self, index: int, size: int | None = None) -> Array:
        """Points from bound to bound, densest near zero; by default, close enough to interpolate between."""
        low, high = self.stretched(index)
        size = size or int(np.clip((high - low) / 0.02, 65, 801)) | 1
        points = self.units[index] * np.sinh(np.linspace(low, high, size))
        points[[0, -1]] = self.lower[index], self.upper[index]
        return points


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Σ terms + ½ |θ − observed|², within a domain. Row i of `params` goes with data set `rows[i]`."""

    terms: tuple[Term, ...]
    domain: Domain

    def fixing(self, values: Mapping[int, float]) -> Likelihood:
        return replace(self, domain=self.domain.fixing(values))

    def rough(self) -> Likelihood | None:
        """A likelihood with the same basins that is much cheaper, if there is one."""
        terms = tuple(getattr(term, "rough", term) for term in self.terms)
        return None if terms == self.terms else replace(self, terms=terms)

    def cost(self, data: Data) -> int:
        return max(term.cost(arrays) for term, arrays in zip(self.terms, data.terms, strict=True))

    def _in_chunks(self, function: Callable[[Array, Data], Any], params: Array, data: Data, rows: Array) -> list[Any]:
        return [function(params[part], data.take(rows[part])) for part in chunks(len(params), self.cost(data))]

    def nll(self, params: Array, data: Data, rows: Array) -> Array:
        def one_chunk(params: Array, data: Data) -> Array:
            pulls = params[:, self.domain.n_couplings :] - data.constraints
            terms = (term.nll(params, arrays) for term, arrays in zip(self.terms, data.terms, strict=True))
            return sum(terms, (pulls**2).sum(axis=1) / 2)

        return np.concatenate(self._in_chunks(one_chunk, params, data, rows)) if len(params) else np.empty(0)

    def derivatives(self, params: Array, data: Data, rows: Array) -> Derivatives:
        def one_chunk(params: Array, data: Data) -> Derivatives:
            k = self.domain.n_couplings
            gradient = np.zeros(params.shape)
            gradient[:, k:] = params[:, k:] - data.constraints
            hessian = np.diag(np.arange(params.shape[1]) >= k).astype(float)
            for term, arrays in zip(self.terms, data.terms, strict=True):
                first, second = term.derivatives(params, arrays)
                gradient, hessian = gradient + first, hessian + second
            return gradient, hessian

        gradients, hessians = zip(*self._in_chunks(one_chunk, params, data, rows), strict=True)
        return np.concatenate(gradients), np.concatenate(hessians)

    def table(self, grid: Array, data: Data, *, exact: bool) -> Array:
        """The terms, without the constraints, for every data set at every point of the grid."""
        first, *others = (term.table(grid, arrays, exact) for term, arrays in zip(self.terms, data.terms, strict=True))
        for other in others:
            first += other
        return first
