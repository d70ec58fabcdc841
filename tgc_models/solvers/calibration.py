"""The Modified Observable estimator: the couplings at which Σω of the data equals its calibration curve.

With the expansion point at the estimate, the equations read g(λ) = Σω(λ) − F(λ; λ) = 0. They can have several
roots. The one meant is the lowest on the potential Φ = −∫ g·dλ, which without detector effects is −log L itself,
among those that the curves at the other roots do not refute.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.monomials import Array, monomial_gradients, monomials, to_matrix
from ..likelihood.backend import TINY, transpose
from ..likelihood.curves import EventSample, InterpolatedSample, curve_noise, data_spread, data_sums, data_sums_on_grid
from ..likelihood.gaussian import GaussianTerm, whitening
from ..likelihood.joint import Data, Domain, Likelihood
from ..likelihood.mixture import Mixture
from ..likelihood.unbinned import per_event
from .search import line

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)
Samples = Sequence[Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The equations. Data hold `(events, weights, noise)` for each channel; see `curve_noise`.

    `samples` arguments are the simulated samples of each channel: `self.samples`, or `self.interpolated`.
    """

    samples: tuple[tuple[EventSample, ...], ...]
    mixtures: tuple[Mixture, ...]
    domain: Domain
    extended: bool
    mc_errors: bool
    linear_form: bool

    @cached_property
    def totals(self) -> list[Array]:
        """The coefficients of each channel's expected count, with every nuisance at zero."""
        channels = zip(self.samples, self.mixtures, strict=True)
        return [mixture.nominal @ [sample.weights.sum(axis=0) for sample in samples] for samples, mixture in channels]

    @cached_property
    def grid(self) -> Array:
        """Expansion points along the only free coupling."""
        (index,) = self.domain.free_couplings
        return line(self.domain, index)[:, : self.domain.n_couplings]

    @cached_property
    def interpolated(self) -> Samples:
        (index,) = self.domain.free_couplings
        return [[InterpolatedSample(sample, self.grid, index) for sample in channel] for channel in self.samples]

    def nuisances(self, data: Data) -> Array:
        """With as many equations as couplings, each nuisance stays where its constraint was observed."""
        k = self.domain.n_couplings
        return np.clip(data.constraints, self.domain.lower[k:], self.domain.upper[k:])

    def _mixed(self, data: Data, channel: int, values: Sequence[Array]) -> Array:
        """Σ factor × value over a channel's samples; each value has a row for each data set."""
        factors = self.mixtures[channel].factors(self.nuisances(data)).T
        return np.einsum("s...uv,s...->...uv", np.stack(values), factors)

    def _scale(self, weights: Array, expected: Array) -> Array:
        return np.ones(len(expected)) if self.extended else weights.sum(axis=1) / np.maximum(expected, TINY)

    def _at_expansion_point(self, data: Data, points: Array, samples: Samples) -> Array:
        """F(λ; λ) less the noise, (rows, couplings)."""
        total = np.zeros(points.shape)
        for channel, (_, weights, noise) in enumerate(data.terms):
            values = self._mixed(data, channel, [each.values(points)[..., None] for each in samples[channel]])[..., 0]
            total += values[:, 1:] * self._scale(weights, values[:, 0])[:, None] - curve_noise(noise, points)
        return total

    def mismatch(self, data: Data, points: Array, samples: Samples) -> Array:
        """g at one point for each data set."""
        observed = sum(data_sums(events, weights, points)[:, 1:] for events, weights, _ in data.terms)
        return observed - self._at_expansion_point(data, points, samples)

    def mismatch_on_grid(self, data: Data) -> Array:
        """g of the only free coupling, for every data set at every point of `grid`."""
        (index,) = self.domain.free_couplings
        total = np.zeros((len(data), len(self.grid)))
        for channel, (events, weights, noise) in enumerate(data.terms):
            values = [sample.values(self.grid) for sample in self.interpolated[channel]]
            count, curve = (
                self.mixtures[channel].factors(self.nuisances(data))
                @ np.stack(values).transpose(2, 0, 1)[[0, 1 + index]]
            )
            scale = 1.0 if self.extended else weights.sum(axis=1, keepdims=True) / np.maximum(count, TINY)
            total += data_sums_on_grid(events, weights, self.grid, index) - curve * scale
            total += noise @ monomial_gradients(self.grid)[:, index].T
        return total

    def mismatch_and_slopes(self, data: Data, points: Array) -> tuple[Array, Array, Array]:
        """g, its Jacobian, and the variance of the data's Σω by which g is judged."""
        mismatch = np.zeros(points.shape)
        jacobian, variance = np.zeros((2, *points.shape, points.shape[1]))
        for channel, (events, weights, noise) in enumerate(data.terms):
            pairs = [sample.curves_and_drift(points) for sample in self.samples[channel]]
            curves, drift = (self._mixed(data, channel, values) for values in zip(*pairs, strict=True))
            values = (curves @ monomials(points)[:, :, None])[:, :, 0]
            slopes = curves @ transpose(monomial_gradients(points))
            expected_slopes = slopes[:, 1:] + drift
            if not self.extended:
                expected_slopes -= (values[:, 1:] / np.maximum(values[:, :1], TINY))[:, :, None] * slopes[:, :1]
            scale = self._scale(weights, values[:, 0])[:, None]
            spread, data_drift = data_spread(events, weights, points)
            mismatch += spread[:, 0, 1:] + curve_noise(noise, points) - values[:, 1:] * scale
            jacobian += data_drift - expected_slopes * scale[:, :, None]
            jacobian += 2 * to_matrix(noise, points.shape[1])[:, 1:, 1:]
            variance += spread[:, 1:, 1:]
        return mismatch, jacobian, variance

    def potential(self, data: Data, start: Array, end: Array, samples: Samples) -> Array:
        """Φ(end) − Φ(start), along the straight line between them."""
        change = np.zeros(len(end))
        for events, weights, _ in data.terms:
            before, after = (np.maximum(per_event(events, monomials(points)), TINY) for points in (start, end))
            change -= (weights * np.log(after / before)).sum(axis=1)
        for node, weight in zip((_NODES + 1) / 2, _NODE_WEIGHTS / 2, strict=True):
            curve = self._at_expansion_point(data, start + node * (end - start), samples)
            change += weight * (curve * (end - start)).sum(axis=1)
        return change

    def curve_variance(self, channel: int, points: Array, at: Array, samples: Samples) -> Array:
        """The Monte Carlo covariance of a channel's curves of (1, ω), from its nominal samples."""
        nominal = zip(samples[channel], self.mixtures[channel].nominal, strict=True)
        return np.sum([sample.spread(points, at) for sample, is_nominal in nominal if is_nominal], axis=0)

    def curves_and_multipliers(self, sample: Any, points: Array) -> tuple[Array, Array]:
        curves = sample.curves(points)
        if not self.linear_form:
            return curves, np.eye(1, curves.shape[2])
        # The expected count times ⟨ω⟩ + Cov(ω, ω)·(λ − λ⁰); a sample without couplings has no slope.
        moments = sample.spread(points, power=1)
        moments = moments / np.where(moments[:, :1, :1] != 0, moments[:, :1, :1], 1.0)
        slopes = (moments - moments[:, :, :1] * moments[:, :1, :])[:, :, 1:] * curves[:, :1, 1:].any(
            axis=2, keepdims=True
        )
        tangents = np.zeros(curves.shape)
        tangents[:, :, 0] = moments[:, :, 0] - (slopes @ points[:, :, None])[:, :, 0]
        tangents[:, :, 1 : 1 + points.shape[1]] = slopes
        return tangents, curves[:, 0]

    def gaussian(self, data: Data, points: Array, at: Array, samples: Samples) -> tuple[Likelihood, Data]:
        """The Gaussian likelihood for these expansion points, with the curves' errors taken at the couplings `at`.

        `points` and `at` have a row for each data set, or one for all.
        """
        kept = np.r_[0, 1 + self.domain.free_couplings]
        observed, covariance, counts, arrays = np.zeros(()), np.zeros(()), [], []
        own_points = np.broadcast_to(points, (len(data), points.shape[1]))
        for channel, (events, weights, noise) in enumerate(data.terms):
            pairs = [self.curves_and_multipliers(sample, points) for sample in samples[channel]]
            curves, multipliers = (np.stack(values, axis=1) for values in zip(*pairs, strict=True))
            arrays += [curves[:, :, kept], multipliers]
            spread = data_spread(events, weights, own_points)[0]
            count, sums = np.broadcast_to(weights.sum(axis=1), len(data)), spread[:, 0, 1:]
            counts.append(count)
            observed = observed + sums + curve_noise(noise, own_points)
            if self.mc_errors:
                scale = self._scale(weights, np.broadcast_to(monomials(at) @ self.totals[channel], count.shape))
                spread = spread + self.curve_variance(channel, points, at, samples) * scale[:, None, None] ** 2
            # With the count held fixed, only ω less its mean fluctuates.
            centre = sums / np.maximum(count, TINY)[:, None] * (not self.extended)
            centring = np.concatenate(
                [-centre[:, :, None], np.broadcast_to(np.eye(sums.shape[1]), (*sums.shape, sums.shape[1]))], axis=2
            )
            covariance = covariance + centring @ spread @ transpose(centring)
        free = self.domain.free_couplings
        term_data = (
            observed[:, free],
            whitening(covariance[:, free][:, :, free]),
            np.column_stack(counts),
            *arrays,
        )
        term = GaussianTerm(self.mixtures, self.extended, 1e-4 * self.domain.units)
        return Likelihood((term,), self.domain), Data((term_data,), data.constraints)
