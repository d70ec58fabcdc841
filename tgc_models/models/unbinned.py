"""The unbinned model: the observable is taken as the density of each event."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.archive import Saveable
from ..core.channel import Channel, Shape
from ..core.errors import TGCError, listing
from ..core.monomials import Array
from ..core.simulation import Simulation, effective_size
from ..likelihood.curves import EventSample, joined_weights
from ..likelihood.joint import Data, TermData
from ..likelihood.mixture import Mixture, mix
from ..likelihood.sampling import EventSource
from ..likelihood.unbinned import UnbinnedTerm, one_data_set
from ..observables.fisher import moment_information, moments
from ..solvers.errors import invert
from . import inputs
from .background_share import BackgroundShare
from .base import Model
from .bounds import Bounds, keep_positive, refine_scales
from .dataset import Dataset
from .inputs import Intake, Setup

_ASIMOV_EVENTS = 15_000
#: A bias of more than this share of the error is reported, if the simulation shows it clearly.
_NOTABLE_BIAS = 0.3
#: Errors that are too small by more than this factor are reported.
_NOTABLE_SHORTFALL = 1.15


@dataclass(frozen=True, eq=False)
class UnbinnedPart(Saveable):
    intake: Intake
    share: BackgroundShare | None
    term: UnbinnedTerm
    samples: tuple[EventSample, ...]

    @property
    def mixture(self) -> Mixture:
        return self.term.mixture

    def densities(self, events: pd.DataFrame) -> Array:
        polynomials = _density_polynomials(self.intake, events)
        return polynomials if self.share is None else self.share.densities(polynomials)

    def reduce(self, sample: Simulation, luminosity: float) -> EventSample:
        return EventSample(self.densities(sample.events), self.intake.yields(sample, luminosity))

    def scores(self, events: Array, point: Array) -> Array:
        """∇ log ρ of each event, (events, parameters); zero where ρ is not positive."""
        densities = events @ self.term.mixture.basis(point[None])[0]
        return (
            events
            @ self.term.mixture.basis_jacobian(point[None])[0].T
            / np.where(densities > 0, densities, np.inf)[:, None]
        )

    def simulated(self, point: Array) -> tuple[Array, Array, Array]:
        """The weight of each simulated event, its derivatives, and the event's scores."""
        mixture, n_samples = self.term.mixture, len(self.samples)
        basis = mixture.basis(point[None]).reshape(n_samples, -1)
        slopes = mixture.basis_jacobian(point[None]).reshape(len(point), n_samples, -1)
        weights = np.concatenate([sample.weights @ basis[i] for i, sample in enumerate(self.samples)])
        derivatives = np.concatenate([sample.weights @ slopes[:, i].T for i, sample in enumerate(self.samples)])
        return weights, derivatives, np.concatenate([self.scores(each.polynomials, point) for each in self.samples])


def _density_polynomials(intake: Intake, events: pd.DataFrame) -> Array:
    polynomials = intake.polynomials(events)
    return polynomials * (np.arange(polynomials.shape[1]) <= len(intake.couplings)) if intake.linear else polynomials


def _build_part(channel: Channel, intake: Intake, setup: Setup) -> UnbinnedPart:
    if shapes := [each.name for each in channel.systematics if isinstance(each, Shape)]:
        raise TGCError(
            f"The unbinned model takes no shape systematics, such as {shapes[0]} of {channel.name!r}. "
            "Use BinnedModel or CalibrationModel, or a Normalisation."
        )
    k = len(setup.couplings)
    mixture, simulations = mix(channel, k, setup.nuisances)
    samples = [EventSample(_density_polynomials(intake, each.events), intake.yields(each)) for each in simulations]
    share = None
    if len(samples) > 1:
        share = BackgroundShare.fit(samples, k, getattr(channel.observable, "includes_backgrounds", False))
        samples = [replace(sample, polynomials=share.densities(sample.polynomials)) for sample in samples]
    term = UnbinnedTerm(np.concatenate([sample.weights.sum(axis=0) for sample in samples]), mixture, setup.extended)
    part = UnbinnedPart(intake, share, term, tuple(samples))
    if setup.mc_errors == "off":
        return part
    return replace(part, term=replace(term, mc_variance=_mc_variance(part, setup, setup.domain.origin)))


def _mc_variance(part: UnbinnedPart, setup: Setup, point: Array) -> float:
    """The variance of the simulated ∇ν over that of the data's score, averaged over couplings, per event."""
    k = len(setup.couplings)
    weights, slopes, scores = part.simulated(point)
    slopes = slopes[:, :k] - (not setup.extended) * np.outer(weights, slopes[:, :k].sum(axis=0) / weights.sum())
    variance = moments(weights, slopes, scores[:, :k], extended=setup.extended)[1]
    inverse = invert(variance)[0]
    rank = round(np.trace(inverse @ variance))
    share = np.trace(inverse @ (slopes.T @ slopes)) / rank if rank else weights @ weights / weights.sum()
    return float(share / weights.sum())


def _thinned(weights: Array, scores: Array) -> tuple[Array, Array]:
    """The rows of a smaller sample, spread evenly and favouring the informative events, and its weights."""
    if len(weights) <= _ASIMOV_EVENTS:
        return np.arange(len(weights)), weights
    size = np.abs(weights)
    leverage = (scores**2 / np.maximum(size @ scores**2 / size.sum(), 1e-300)).mean(axis=1)
    chances = np.minimum(size * (1 + leverage) * (_ASIMOV_EVENTS / (size @ (1 + leverage))), 1.0)
    order = np.argsort(scores[:, 0])
    rows = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
    return rows, weights[rows] / chances[rows]


class UnbinnedModel(Model):
    """The unbinned likelihood, with each channel's observable as the density of an event.

    It is exact when the observable is the detector-level optimum: the matrix element with a perfect detector, or a
    `LearnedObservable`. Otherwise it is biased, and `tgc.fit` warns if the simulation shows that.

    Args:
        channels: The channels.
        couplings: The couplings to fit, by default all; the others are zero.
        bounds: ``(low, high)`` by coupling. The default reaches well past where the quadratic term takes over.
        extended: Whether the number of events counts too, or the shape alone.
        linear: Drop the terms of degree two.
        mc_errors: Unless ``"off"``, the errors are widened by the Monte Carlo error of the expected count.
        params: zfit parameters to use, by name, so as to share them with other models.
    """

    def __init__(
        self,
        channels: Iterable[Channel],
        couplings: Iterable[str] | None = None,
        *,
        bounds: Bounds | None = None,
        extended: bool = True,
        linear: bool = False,
        mc_errors: str = "integrated",
        params: Mapping[str, Any] | None = None,
    ) -> None:
        channels, intakes, setup = inputs.begin(channels, couplings, bounds, extended, linear, mc_errors)
        parts = [_build_part(channel, intake, setup) for channel, intake in zip(channels, intakes, strict=True)]
        n_terms = parts[0].samples[0].weights.shape[1]
        events = [part.samples[0].polynomials for part in parts]
        polynomials = [each.reshape(len(each), -1, n_terms).sum(axis=1) for each in events]
        domain = refine_scales(setup.domain, polynomials, 0.05)
        if linear:
            domain = keep_positive(domain, setup.couplings, polynomials, bounds)
        self._assemble(replace(setup, domain=domain), parts, params)

    def _project(self, part: UnbinnedPart, data: Any) -> TermData:
        return one_data_set(part.densities(inputs.event_table(part.intake.name, data)))

    def _expected(self, part: UnbinnedPart, point: Array) -> float:
        return part.term.expected(point[None])[0]

    def _projection(self, part: UnbinnedPart) -> Any:
        return part.samples[0].polynomials[:50]

    def _asimov(self, truth: Array) -> Data:
        terms = []
        for part in self._parts:
            all_weights, slopes, scores = part.simulated(truth)
            events = np.concatenate([sample.polynomials for sample in part.samples])
            allowed = events @ part.term.mixture.basis(truth[None])[0] > 0
            rows, weights = _thinned(all_weights * allowed, scores)
            rows, weights = rows[allowed[rows]], weights[allowed[rows]]
            # Tilt the weights until the score vanishes, as it would for infinitely many events of the model's density.
            summands = np.column_stack([np.ones(len(rows)), scores[rows]])
            missing = np.r_[all_weights.sum(), slopes.sum(axis=0)] - weights @ summands
            tilt = invert((summands.T * np.abs(weights)) @ summands)[0] @ missing
            terms.append((events[rows][None], (weights + np.abs(weights) * (summands @ tilt))[None]))
        return Data(tuple(terms), truth[None, len(self.couplings) :])

    def _own_source(self, part: UnbinnedPart, truth: Array, total: float | None) -> EventSource:
        return EventSource(part.intake.name, part.samples, part.term.mixture, part.term.mc_variance, total)

    def _pool_source(
        self, part: UnbinnedPart, pool: Simulation | Channel, truth: Array, total: float | None
    ) -> EventSource:
        samples, mixture = self._pooled(part, part.samples, part.term.mixture, pool, truth)
        return EventSource(part.intake.name, tuple(samples), mixture, 0.0, total)

    def _information(self, point: Array) -> Array:
        slopes, variance = np.zeros((2, len(point), len(point)))
        for part in self._parts:
            weights, derivatives, scores = part.simulated(point)
            first, second = moments(weights, derivatives, scores, extended=self._setup.extended)
            dilution = part.term.dilution(weights.sum())
            slopes, variance = slopes + first * dilution, variance + second * dilution
        return moment_information(slopes, variance)

    def _effective_size(self, part: UnbinnedPart, point: Array) -> float:
        return effective_size(joined_weights(part.samples, point[: len(self.couplings)]))

    def _diagnose(self, dataset: Dataset, params: Array, errors: Array) -> list[str]:
        return self._about_mc_errors(dataset, params) + (
            [] if dataset.kind == "asimov" else self._about_bias(params, errors)
        )

    def _about_mc_errors(self, dataset: Dataset, params: Array) -> list[str]:
        """The likelihood takes its Monte Carlo error at zero couplings, and the weights can be wilder elsewhere."""
        notes = []
        for part, count in zip(self._parts, self._event_counts(dataset._data)[0], strict=True):
            needed = 1 + count * _mc_variance(part, self._setup, params)
            if (factor := np.sqrt(needed * part.term.dilution(count))) > _NOTABLE_SHORTFALL:
                notes.append(
                    f"The errors from {part.intake.name!r} are about {factor:.1f} times too small: at the estimate its "
                    "Monte Carlo error is larger than the fit allows for. Simulate more events near the estimate, or "
                    "use BinnedModel or CalibrationModel with their Monte Carlo errors on."
                )
        return notes

    def _clear_biases(self, point: Array, errors: Array) -> dict[int, float]:
        """The notable biases, by coupling, that the simulation shows for a fit of its own events at this point."""
        free = np.flatnonzero(errors > 0)
        pull, curvature, noise = np.zeros(len(free)), np.zeros((len(free),) * 2), np.zeros((len(free),) * 2)
        for part in self._parts:
            weights, slopes, scores = part.simulated(point)
            excess = weights[:, None] * scores[:, free] - slopes[:, free]
            pull, noise = pull + excess.sum(axis=0), noise + excess.T @ excess
            curvature += moments(weights, slopes[:, free], scores[:, free], extended=self._setup.extended)[1]
        inverse = invert(curvature)[0]
        biases, doubts = inverse @ pull, np.sqrt(np.diag(inverse @ noise @ inverse))
        notable = _NOTABLE_BIAS * np.maximum(errors[free], np.sqrt(np.diag(inverse)))
        clear = np.abs(biases) > np.maximum(notable, 4 * doubts)
        return dict(zip(free[clear].tolist(), biases[clear].tolist(), strict=True))

    def _about_bias(self, params: Array, errors: Array) -> list[str]:
        cause, remedy = "The observable is not the density of the simulated events", "BinnedModel and CalibrationModel"
        if biases := self._clear_biases(params, errors):
            return [
                f"{cause}: the simulation shows a bias of about {bias:+.2g} on {self.couplings[index]}, "
                f"{abs(bias) / errors[index]:.1f} times its error. {remedy} are free of it."
                for index, bias in biases.items()
            ]
        # A fit that is drawn to one point, whatever the truth, has no bias at that point.
        domain, step = self._setup.domain, np.zeros(len(params))
        step[: len(errors)] = 2 * errors / np.sqrt(np.count_nonzero(errors) or 1)
        probes = (np.clip(params + sign * step, domain.lower, domain.upper) for sign in (-1, 1))
        if biased := sorted({index for probe in probes for index in self._clear_biases(probe, errors)}):
            return [
                f"{cause}: the simulation shows a bias on {listing(self.couplings[index] for index in biased)} if the "
                f"truth lies two errors from the estimate, so the errors do not hold. {remedy} are free of it."
            ]
        return []

    def _pdf(self, part: UnbinnedPart) -> Any:
        from ..pdf.unbinned import QuadraticPDF

        return QuadraticPDF._of(self.params, part.term, part.samples, part.intake.name)
