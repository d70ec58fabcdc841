"""Draw batches of toy data, one source per channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ..core.archive import Saveable
from ..core.errors import TGCError
from ..core.monomials import Array, factors, monomials
from .binned import BinnedTerm
from .curves import EventSample
from .joint import Data, TermData
from .mixture import Mixture
from .unbinned import NEGLIGIBLE_MC_VARIANCE


class Source(Protocol):
    def draw(self, rng: np.random.Generator, truth: Array, size: int) -> TermData: ...

    def numbers_per_toy(self, truth: Array) -> float: ...

    def counts(self, toys: TermData) -> Array:
        """The number of events in each toy."""


@dataclass(frozen=True, eq=False)
class CountSource(Saveable):
    """Poisson counts. With MC errors, each toy first draws its means from their Gaussian, truncated at zero.

    `total`, if given, replaces the expected number of events.
    """

    name: str
    term: BinnedTerm
    total: float | None = None

    def means(self, truth: Array) -> Array:
        means = self.term.expected(truth[None])[0]
        if (negative := np.flatnonzero(means < -1e-12 * np.abs(means).max())).size:
            raise TGCError(
                f"Bin {negative[0]} of {self.name!r} has the mean {means[negative[0]]:.3g} at these couplings, "
                "so no data can be drawn. Choose other couplings, or wider bins."
            )
        return np.maximum(means, 0.0) * (1.0 if self.total is None else self.total / means.sum())

    def draw(self, rng: np.random.Generator, truth: Array, size: int) -> TermData:
        means = np.broadcast_to(self.means(truth), (size, self.term.templates.shape[1]))
        if self.term.mc_errors != "off":
            errors = np.broadcast_to(np.sqrt(np.abs(self.term.relative_variance(truth[None]))), means.shape)
            shifts = 1 + errors * rng.standard_normal(means.shape)
            while (negative := shifts < 0).any():
                shifts[negative] = 1 + errors[negative] * rng.standard_normal(np.count_nonzero(negative))
            means = means * shifts
        return (rng.poisson(means).astype(float),)

    def numbers_per_toy(self, truth: Array) -> float:
        return self.term.templates.shape[1]

    def counts(self, toys: TermData) -> Array:
        return toys[0].sum(axis=1)


@dataclass(frozen=True, eq=False)
class EventSource(Saveable):
    """A Poisson number of events, drawn with replacement and padded to one length with weightless rows.

    With `mc_variance` (see `UnbinnedTerm`), fewer and heavier events are drawn, which inflates every variance alike.
    """

    name: str
    samples: tuple[EventSample, ...]
    mixture: Mixture
    mc_variance: float = 0.0
    total: float | None = None

    def weighted_events(self, truth: Array) -> tuple[Array, Array]:
        """Every event that counts at this point, and its signed weight."""
        k = self.mixture.n_couplings
        shares = self.mixture.factors(truth[None, k:])[0]
        used = [(sample, share) for sample, share in zip(self.samples, shares, strict=True) if share]
        weights = np.concatenate([sample.weights @ monomials(truth[:k]) * share for sample, share in used])
        if weights.sum() <= 0:
            raise TGCError(f"{self.name!r} expects {weights.sum():.3g} events at these couplings. Choose others.")
        events = np.concatenate([sample.polynomials for sample, _ in used])
        return events, weights * (1.0 if self.total is None else self.total / weights.sum())

    def positive_events(self, truth: Array) -> tuple[Array, Array]:
        events, weights = self.weighted_events(truth)
        if (weights < 0).any():
            n_terms = self.samples[0].weights.shape[1]
            polynomials = events.reshape(len(events), -1, n_terms).sum(axis=1)
            weights = cancel_negative_weights(weights, polynomials, truth[: self.mixture.n_couplings])
        return events, weights

    def draw(self, rng: np.random.Generator, truth: Array, size: int) -> TermData:
        events, weights = self.positive_events(truth)
        cumulative = np.cumsum(weights)
        inflation = self.mc_variance * cumulative[-1]
        unit = 1 + inflation if inflation > NEGLIGIBLE_MC_VARIANCE else 1.0
        counts = rng.poisson(cumulative[-1] / unit, size)
        present = np.arange(counts.max()) < counts[:, None]
        toys = np.zeros((*present.shape, events.shape[1]))
        toys[:, :, 0] = 1.0
        toys[present] = events[np.searchsorted(cumulative[:-1], rng.random(counts.sum()) * cumulative[-1], "right")]
        return toys, present * unit

    def numbers_per_toy(self, truth: Array) -> float:
        events, weights = self.weighted_events(truth)
        return (weights.sum() + 4 * np.sqrt(weights.sum()) + 4) * events.shape[1]

    def counts(self, toys: TermData) -> Array:
        return toys[1].sum(axis=1)


def cancel_negative_weights(weights: Array, polynomials: Array, point: Array) -> Array:
    """Positive weights with the same sum, and the same first and second moments of the observable, as signed ones.

    Each |w| is scaled by a logistic function of those moments' summands, fitted by Newton's method.
    """
    k = len(point)
    values = polynomials @ monomials(point)
    ratios = polynomials / np.where(values > 0, values, np.inf)[:, None]
    left, right = (index[k + 1 :] for index in factors(k))
    summands = np.column_stack([np.ones(len(weights)), ratios[:, 1:], ratios[:, left] * ratios[:, right]])
    size = np.abs(weights) / np.abs(weights).sum()
    summands /= np.maximum(np.sqrt(size @ summands**2), 1e-150)
    target = (size * np.sign(weights)) @ summands

    def objective(slopes: Array) -> float:
        return size @ np.logaddexp(0, summands @ slopes) - target @ slopes

    slopes = np.zeros(summands.shape[1])
    for _ in range(30):
        shares = special.expit(summands @ slopes)
        gradient = (size * shares) @ summands - target
        hessian = (summands.T * (size * shares * (1 - shares))) @ summands
        step = np.linalg.solve(hessian + 1e-9 * np.eye(len(slopes)), -gradient)
        if -gradient @ step < 1e-12:
            break
        current = objective(slopes)
        slopes += next((step * 0.5**n for n in range(30) if objective(slopes + step * 0.5**n) < current), 0.0)
    kept = size * special.expit(summands @ slopes)
    if (np.abs(kept @ summands - target) > 3 * np.sqrt(size**2 @ summands**2)).any():
        raise TGCError(
            "Negative weights outweigh the positive ones in part of the sample at these couplings, so single events "
            "cannot be drawn. Choose couplings nearer to zero, or use BinnedModel."
        )
    return kept * weights.sum() / kept.sum()


@dataclass(frozen=True, eq=False)
class GaussianSource(Saveable):
    """Correlated Gaussian values about one polynomial each; `fixed` is the rest of the term's data."""

    coefficients: Array
    covariance: Array
    fixed: TermData

    def draw(self, rng: np.random.Generator, truth: Array, size: int) -> TermData:
        mean = self.coefficients @ monomials(truth)
        return rng.multivariate_normal(mean, self.covariance, size, method="cholesky"), *self.fixed

    def numbers_per_toy(self, truth: Array) -> float:
        return len(self.coefficients)

    def counts(self, toys: TermData) -> Array:
        return np.full(len(toys[0]), np.nan)


@dataclass(frozen=True, eq=False)
class ShiftedSource(Saveable):
    """Events, and a Gaussian polynomial whose gradient stands for the Monte Carlo error of a calibration curve.

    That error changes with the expansion point, and flips its sign at a mirror image of the truth.
    """

    events: EventSource
    covariance: Array

    def draw(self, rng: np.random.Generator, truth: Array, size: int) -> TermData:
        centre = np.zeros(len(self.covariance))
        noise = rng.multivariate_normal(centre, self.covariance, size, method="eigh", check_valid="ignore")
        return *self.events.draw(rng, truth, size), noise

    def numbers_per_toy(self, truth: Array) -> float:
        return self.events.numbers_per_toy(truth)

    def counts(self, toys: TermData) -> Array:
        return self.events.counts(toys)


def draw_data(sources: Sequence[Source], rng: np.random.Generator, truth: Array, n_couplings: int, size: int) -> Data:
    """Toys of every channel, with the observation of each constraint drawn about its true value."""
    terms = tuple(source.draw(rng, truth, size) for source in sources)
    return Data(terms, truth[n_couplings:] + rng.standard_normal((size, len(truth) - n_couplings)))
