"""Calibration curves: sums over simulated events of the Modified Observables ω = ∇r/r at an expansion point.

Every sum runs over (1, ω), so that its first entry is a plain count.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..core.archive import Saveable
from ..core.monomials import Array, monomial_gradients, monomials, to_matrix
from .backend import TINY, transpose
from .joint import chunks
from .unbinned import event_sum, per_event


def _value_and_gradient(points: Array) -> Array:
    """What turns coefficients/r into (1, ω): (rows, 1 + couplings, terms)."""
    return np.concatenate([monomials(points)[:, None, :], monomial_gradients(points)], axis=1)


def _inverse(values: Array) -> Array:
    return 1 / (values if values.all() else np.where(values == 0, TINY, values))


def _weighted_outer(weights: Array, left: Array, right: Array) -> Array:
    """Σ_j weights[b, j] left[j] right[j]ᵀ, in the order of operations that is cheaper for so many b."""
    if len(weights) < left.shape[1]:
        return transpose(weights[:, :, None] * left) @ right
    products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
    return (weights @ products).reshape(len(weights), left.shape[1], right.shape[1])


def _drift(sums: Array, spread: Array) -> Array:
    """∂(Σ w ω)/∂λ⁰ at fixed weights, from Σ w·coefficients/r and Σ w (1, ω)(1, ω)ᵀ."""
    return (2 * to_matrix(sums, spread.shape[1] - 1) - spread)[:, 1:, 1:]


def relative_polynomials(polynomials: Array, point: Array) -> Array:
    """Each event's polynomial, scaled to 1 at the expansion point."""
    return polynomials * _inverse(polynomials @ monomials(point))[:, None]


def modified_observables(polynomials: Array, point: Array) -> Array:
    """ω of each event at one expansion point, (events, couplings)."""
    return relative_polynomials(polynomials, point) @ monomial_gradients(point).T


def data_sums(events: Array, weights: Array, points: Array) -> Array:
    """Σ (1, ω) of each data set at its own expansion point."""
    sums = event_sum(events, weights * _inverse(per_event(events, monomials(points))))
    return (_value_and_gradient(points) @ sums[:, :, None])[:, :, 0]


def curve_noise(noise: Array, points: Array) -> Array:
    """What a toy adds to Σω for the Monte Carlo error of the curves: the gradient of its `noise` polynomial."""
    return (monomial_gradients(points) @ noise[:, :, None])[:, :, 0]


def data_spread(events: Array, weights: Array, points: Array) -> tuple[Array, Array]:
    """Σ (1, ω)(1, ω)ᵀ of each data set, and the derivative of Σ ω with respect to the expansion point."""
    inverse = _inverse(per_event(events, monomials(points)))
    values = _value_and_gradient(points) @ transpose(events) * inverse[:, None, :]
    spread = (values * weights[:, None, :]) @ transpose(values)
    return spread, _drift(event_sum(events, weights * inverse), spread)


def data_sums_on_grid(events: Array, weights: Array, grid: Array, coupling: int) -> Array:
    """Σ ω of one coupling for every data set at every expansion point, (data sets, points)."""
    terms, slopes = monomials(grid).T, monomial_gradients(grid)[:, coupling].T
    sums = np.zeros((len(events), len(grid)))
    for columns in chunks(events.shape[1], 8 * len(grid)):
        for rows in chunks(len(events), 8 * len(grid) * events[0, columns].shape[0]):
            block = events[rows, columns]
            sums[rows] += (weights[rows, None, columns] @ (block @ slopes * _inverse(block @ terms)))[:, 0]
    return sums


@dataclass(frozen=True, eq=False)
class EventSample(Saveable):
    """Simulated events: the coefficients of their observable, and of their weight in expected events."""

    polynomials: Array
    weights: Array

    def thinned(self, most: int) -> EventSample:
        """At most so many events, chosen at random but always the same, with the same expected sums."""
        if len(self.weights) <= most:
            return self
        rows = np.random.default_rng(0).choice(len(self.weights), most, replace=False)
        return EventSample(self.polynomials[rows], self.weights[rows] * len(self.weights) / most)

    def _pieces(self, n_points: int) -> list[slice]:
        n_terms = self.weights.shape[1]
        return chunks(len(self.weights), 4 * (n_points + min(n_points, n_terms) * n_terms))

    def _ratio_sums(self, points: Array) -> Array:
        terms, total = monomials(points), np.zeros(())
        for piece in self._pieces(len(points)):
            polynomials = self.polynomials[piece]
            total = total + _weighted_outer(_inverse(terms @ polynomials.T), polynomials, self.weights[piece])
        return np.asarray(total)

    def curves(self, points: Array) -> Array:
        """Σ w(λ) (1, ω(λ⁰)) as polynomials in λ, for each λ⁰: (rows, 1 + couplings, terms)."""
        return _value_and_gradient(points) @ self._ratio_sums(points)

    def values(self, points: Array) -> Array:
        """The curves at λ = λ⁰, (rows, 1 + couplings), which cost far less than the curves themselves."""
        terms, sums = monomials(points), np.zeros((len(points), self.weights.shape[1]))
        for piece in chunks(len(self.weights), 16 * len(points)):
            polynomials = self.polynomials[piece]
            sums += (terms @ self.weights[piece].T * _inverse(terms @ polynomials.T)) @ polynomials
        return (_value_and_gradient(points) @ sums[:, :, None])[:, :, 0]

    def spread(self, points: Array, at: Array | None = None, power: int = 2) -> Array:
        """Σ w(at)^power (1, ω)(1, ω)ᵀ: the Monte Carlo variance of the curves, or with power 1 that of the data."""
        terms, total = monomials(points), np.zeros(())
        weight_terms = terms if at is None else monomials(at)
        for piece in self._pieces(len(points)):
            polynomials = self.polynomials[piece]
            factors = (weight_terms @ self.weights[piece].T) ** power * _inverse(terms @ polynomials.T) ** 2
            total = total + _weighted_outer(factors, polynomials, polynomials)
        rows = _value_and_gradient(points)
        return rows @ total @ transpose(rows)

    def curves_and_drift(self, points: Array) -> tuple[Array, Array]:
        """The curves, and the derivative of their value at λ = λ⁰ with respect to λ⁰ alone."""
        sums = self._ratio_sums(points)
        drift = _drift((sums @ monomials(points)[:, :, None])[:, :, 0], self.spread(points, power=1))
        return _value_and_gradient(points) @ sums, drift


def joined_weights(samples: Iterable[EventSample], couplings: Array) -> Array:
    """The weight of every event of these samples at one point."""
    return np.concatenate([each.weights @ monomials(couplings) for each in samples])


class InterpolatedSample:
    """An `EventSample` along one coupling's axis, by splines: its cost no longer depends on its size."""

    def __init__(self, sample: EventSample, grid: Array, coupling: int) -> None:
        self._sample, self._grid, self._coupling = sample, grid, coupling
        self._values = CubicSpline(grid[:, coupling], sample.values(grid))

    @cached_property
    def splines(self) -> tuple[CubicSpline, ...]:
        """The curves, then the spreads of power 1 and 2. Only toys need them."""
        tables = [self._sample.curves(self._grid), *(self._sample.spread(self._grid, power=power) for power in (1, 2))]
        return tuple(CubicSpline(self._grid[:, self._coupling], table) for table in tables)

    def values(self, points: Array) -> Array:
        return self._values(points[:, self._coupling])

    def curves(self, points: Array) -> Array:
        return self.splines[0](points[:, self._coupling])

    def spread(self, points: Array, at: Any = None, power: int = 2) -> Array:
        return self.splines[power](points[:, self._coupling])
