"""The calibration model: Modified Observables, compared with curves from reweighted simulation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from ..core import checks
from ..core.archive import Saveable
from ..core.channel import Channel
from ..core.errors import TGCError
from ..core.monomials import Array, monomials, term_count
from ..core.quadratic import Point, Quadratic, point_vector
from ..core.simulation import Simulation, effective_size
from ..likelihood.curves import EventSample, curve_noise, data_spread, joined_weights, relative_polynomials
from ..likelihood.joint import Data, TermData
from ..likelihood.mixture import Mixture, mix
from ..likelihood.sampling import EventSource, ShiftedSource
from ..likelihood.unbinned import one_data_set
from ..observables.fisher import moment_information
from ..solvers.calibration import Calibration
from ..solvers.estimator import Status
from ..solvers.fixed_point import CalibrationEstimator
from . import inputs
from .base import Model
from .bounds import Bounds, keep_positive, refine_scales
from .dataset import Dataset
from .inputs import Intake, Setup

ESTIMATORS = ("curve", "linear")
_FEW_EVENTS = 10
_MOST_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class CalibrationPart(Saveable):
    intake: Intake
    mixture: Mixture
    samples: tuple[EventSample, ...]

    @property
    def nominal(self) -> list[EventSample]:
        """The samples that are no variation of a systematic."""
        return list(compress(self.samples, self.mixture.nominal))

    @cached_property
    def totals(self) -> Array:
        """The flattened (samples, terms) coefficients of the expected count."""
        return np.concatenate([sample.weights.sum(axis=0) for sample in self.samples])

    def reduce(self, sample: Simulation, luminosity: float) -> EventSample:
        return _reduce(self.intake, sample, luminosity)


def _reduce(intake: Intake, sample: Simulation, luminosity: float) -> EventSample:
    # The observable keeps its squares in linear mode: they keep ω free of poles, and the curves calibrate any ω.
    return EventSample(intake.polynomials(sample.events), intake.yields(sample, luminosity))


@dataclass(frozen=True)
class Curves:
    """The calibration of Σω at one expansion point, summed over channels; one entry for each coupling's ω."""

    #: The expected Σω, backgrounds included.
    expected: Quadratic
    #: The linear form: the expected count times ⟨ω⟩ + Cov(ω, ω)·(λ − λ⁰), here with the count at λ⁰.
    linear_form: Quadratic
    #: The expected number of events.
    events: Quadratic
    #: The Monte Carlo error of `expected` at the expansion point; in a shape-only model, at a fixed count.
    mc_errors: Array
    #: Σω of the data, and its error √Σω², if data were given.
    observed: Array | None
    observed_errors: Array | None


class CalibrationModel(Model):
    """Modified Observables: the sum over events of ω = ∇r/r, compared with its calibration curves.

    By default the expansion point of ω is iterated to the estimate. The fit is unbiased whatever the observable.

    Args:
        channels: The channels.
        couplings: The couplings to fit, by default all; the others are zero.
        bounds: ``(low, high)`` by coupling. The default reaches well past where the quadratic term takes over.
        extended: Whether the number of events counts too, or the mean of ω alone.
        linear: Drop the terms of degree two from the prediction.
        mc_errors: Unless ``"off"``, the Monte Carlo covariance of the curves is added to that of the data.
        expansion_point: Keep the expansion point here, rather than iterate it.
        estimator: ``"curve"``, or ``"linear"`` for the linear form of the curves about the expansion point.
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
        expansion_point: Point | None = None,
        estimator: str = "curve",
        params: Mapping[str, Any] | None = None,
    ) -> None:
        channels, intakes, setup = inputs.begin(channels, couplings, bounds, extended, linear, mc_errors)
        checks.choice("estimator", estimator, ESTIMATORS)
        point = None if expansion_point is None else point_vector(setup.couplings, expansion_point)
        parts = []
        for channel, intake in zip(channels, intakes, strict=True):
            mixture, simulations = mix(channel, len(setup.couplings), setup.nuisances)
            samples = tuple(_reduce(intake, each, channel.luminosity) for each in simulations)
            parts.append(CalibrationPart(intake, mixture, samples))
        domain = refine_scales(setup.domain, [part.samples[0].polynomials for part in parts], 0.05)
        if linear:
            totals = [part.samples[0].weights.sum(axis=0)[None] for part in parts]
            domain = keep_positive(domain, setup.couplings, totals, bounds)
        self._assemble(replace(setup, domain=domain), parts, params, point, estimator)
        for index, value in enumerate(() if point is None else point):
            self._check_within(index, value)

    def _assemble(
        self,
        setup: Setup,
        parts: Sequence[Any],
        params: Mapping[str, Any] | None = None,
        expansion_point: Array | None = None,
        estimator: str = "curve",
    ) -> Self:
        self._expansion_point, self._form = expansion_point, estimator
        return super()._assemble(setup, parts, params)

    def _plain_state(self) -> dict[str, Any]:
        return super()._plain_state() | {"expansion_point": self._expansion_point, "estimator": self._form}

    @property
    def settings(self) -> Mapping[str, Any]:
        """The kind of model and its options, as results record them."""
        point = self._expansion_point
        named = None if point is None else dict(zip(self.couplings, point.tolist(), strict=True))
        return {**super().settings, "expansion_point": named, "estimator": self._form}

    def curves(self, expansion_point: Point | None = None, *, data: Any = None) -> Curves:
        """The calibration curves at an expansion point, with the data's Σω if `data` are given."""
        point, k = point_vector(self.couplings, expansion_point)[None], len(self.couplings)
        equations = self._estimator.equations
        nominal = [each for part in self._parts for each in part.nominal]
        curves = np.sum([sample.curves(point)[0] for sample in nominal], axis=0)
        tangents = [replace(equations, linear_form=True).curves_and_multipliers(sample, point) for sample in nominal]
        line = np.sum([form[0] * (count[0] @ monomials(point[0])) for form, count in tangents], axis=0)
        variance = np.sum([sample.spread(point)[0] for sample in nominal], axis=0)
        means = curves @ monomials(point[0])
        centring = np.column_stack([-means[1:] / means[0] * (not self._setup.extended), np.eye(k)])
        observed = errors = None
        if data is not None:
            terms = self._dataset(data)._data.terms
            spread = np.sum([data_spread(events, weights, point)[0][0] for events, weights, _ in terms], axis=0)
            observed, errors = (
                spread[0, 1:] + sum(curve_noise(term[2], point)[0] for term in terms),
                np.sqrt(np.diag(spread)[1:]),
            )
        expected, linear_form, events = (Quadratic(self.couplings, each) for each in (curves[1:], line[1:], curves[0]))
        mc_errors = np.sqrt(np.diag(centring @ variance @ centring.T))
        return Curves(expected, linear_form, events, mc_errors, observed, errors)

    def estimate_at(self, data: Any, expansion_point: Point | None = None) -> dict[str, float]:
        """One step of the iteration: the estimate with the expansion point held here; NaN if there is no root."""
        solution = self._estimator.solve_at(self._dataset(data)._data, point_vector(self.couplings, expansion_point))
        values = np.where(solution.status[0] == Status.OK, solution.params[0], np.nan)
        return dict(zip(self.couplings, values.tolist(), strict=False))

    @cached_property
    def _estimator(self) -> CalibrationEstimator:
        return self._estimator_of(self._parts)

    def _estimator_of(self, parts: Sequence[CalibrationPart]) -> CalibrationEstimator:
        setup, samples, mixtures = self._setup, tuple(p.samples for p in parts), tuple(p.mixture for p in parts)
        equations = Calibration(
            samples, mixtures, setup.domain, setup.extended, setup.mc_errors != "off", self._form == "linear"
        )
        return CalibrationEstimator.build(equations, self._expansion_point)

    def _history(self, estimator: CalibrationEstimator, data: Data, estimate: Array) -> Array:
        """The plain iteration from zero, for as long as it moves and has a root, then the fixed point itself."""
        k, domain = len(self.couplings), estimator.domain
        if self._expansion_point is not None:
            return np.array([self._expansion_point, estimate[:k]])
        points = [domain.origin[:k]]
        for _ in range(_MOST_ITERATIONS):
            step = estimator.solve_at(data, points[-1])
            if step.status[0] != Status.OK or (np.abs(step.params[0, :k] - points[-1]) < 1e-3 * domain.scales).all():
                break
            points.append(step.params[0, :k])
        return np.array([*points, estimate[:k]])

    def _project(self, part: CalibrationPart, data: Any) -> TermData:
        events = inputs.event_table(part.intake.name, data)
        return *one_data_set(part.intake.polynomials(events)), np.zeros((1, term_count(len(self.couplings))))

    def _expected(self, part: CalibrationPart, point: Array) -> float:
        return part.mixture.basis(point[None])[0] @ part.totals

    def _projection(self, part: CalibrationPart) -> Any:
        return part.samples[0].polynomials[:50]

    def _asimov_term(self, part: CalibrationPart, truth: Array) -> TermData:
        events, weights = EventSource(part.intake.name, part.samples, part.mixture).weighted_events(truth)
        return events[None], weights[None], np.zeros((1, events.shape[1]))

    def _asimov(self, truth: Array) -> Data:
        return Data(tuple(self._asimov_term(part, truth) for part in self._parts), truth[None, len(self.couplings) :])

    def _moments(self, part: CalibrationPart, point: Array) -> tuple[Array, Array, Array]:
        """The derivatives of a channel's expected Σω, its covariance, and the Monte Carlo covariance."""
        k = len(self.couplings)
        at = point[None, :k]
        expansion = at if self._expansion_point is None else self._expansion_point[None]
        curves = np.hstack([sample.curves(expansion)[0] for sample in part.samples])
        means = curves @ part.mixture.basis(point[None])[0]
        centring = np.column_stack([-means[1:] / means[0] * (not self._setup.extended), np.eye(k)])
        factors = part.mixture.factors(point[None, k:])[0]
        pairs = list(zip(part.samples, factors, part.mixture.nominal, strict=True))
        variance = sum(factor * sample.spread(expansion, at, power=1)[0] for sample, factor, _ in pairs if factor)
        noise = sum(sample.spread(expansion, at)[0] for sample, _, nominal in pairs if nominal)
        slopes = part.mixture.basis_jacobian(point[None])[0] @ curves.T @ centring.T
        return (
            slopes,
            centring @ variance @ centring.T,
            centring @ noise @ centring.T * (self._setup.mc_errors != "off"),
        )

    def _noise_covariance(self, part: CalibrationPart, truth: Array) -> Array:
        """The Monte Carlo covariance of Σ w r(λ)/r(λ⁰), a polynomial whose gradient at λ⁰ is the curve."""
        at = truth[: len(self.couplings)]
        expansion = at if self._expansion_point is None else self._expansion_point
        weights = joined_weights(part.nominal, at)
        ratios = np.concatenate([relative_polynomials(sample.polynomials, expansion) for sample in part.nominal])
        if not self._setup.extended:
            ratios -= weights @ ratios / weights.sum()
        return (ratios.T * weights**2) @ ratios * (self._setup.mc_errors != "off")

    def _own_source(self, part: CalibrationPart, truth: Array, total: float | None) -> ShiftedSource:
        scale = 1.0 if total is None else total / self._expected(part, truth)
        events = EventSource(part.intake.name, part.samples, part.mixture, total=total)
        return ShiftedSource(events, self._noise_covariance(part, truth) * scale**2)

    def _pool_source(
        self, part: CalibrationPart, pool: Simulation | Channel, truth: Array, total: float | None
    ) -> ShiftedSource:
        samples, mixture = self._pooled(part, part.samples, part.mixture, pool, truth)
        events = EventSource(part.intake.name, tuple(samples), mixture, total=total)
        return ShiftedSource(events, np.zeros((term_count(len(self.couplings)),) * 2))

    def _information(self, point: Array) -> Array:
        each = [self._moments(part, point) for part in self._parts]
        slopes, variance, noise = (np.sum(values, axis=0) for values in zip(*each, strict=True))
        return moment_information(slopes, variance + noise)

    def _effective_size(self, part: CalibrationPart, point: Array) -> float:
        return effective_size(joined_weights(part.nominal, point[: len(self.couplings)]))

    def _diagnose(self, dataset: Dataset, params: Array, errors: Array) -> list[str]:
        count = self._event_counts(dataset._data).sum()
        if count >= _FEW_EVENTS:
            return []
        return [f"With {count:.3g} events Σω is far from Gaussian. Quote interval(method='toys'), or use BinnedModel."]

    def _gaussian_pdf(self, term: Any, arrays: TermData, name: str) -> Any:
        from ..pdf.calibration import CalibrationPDF

        return CalibrationPDF._of(self.params, term, arrays[1:], name)

    def _pdf(self, part: CalibrationPart) -> Any:
        origin, k = self._setup.domain.origin, len(self.couplings)
        point = origin[None, :k] if self._expansion_point is None else self._expansion_point[None]
        expected = Data((self._asimov_term(part, np.r_[point[0], origin[k:]]),), origin[None, k:])
        equations = self._estimator_of([part]).equations
        likelihood, gaussian = equations.gaussian(expected, point, point, equations.samples)
        return self._gaussian_pdf(likelihood.terms[0], gaussian.terms[0], part.intake.name)

    def _zfit_terms(self, data: Data) -> tuple[list[Any], list[Any]]:
        solution = self._estimator.solve_one(data)[0]
        if solution.status[0] == Status.TOO_FEW_EVENTS:
            raise too_few_events(self._event_counts(data).sum(), len(self.couplings))
        pdf = self._gaussian_pdf(solution.likelihood.terms[0], solution.data.terms[0], "+".join(self.channels))
        return [pdf], [pdf._wrap(solution.data.terms[0])]


def too_few_events(count: float, n_couplings: int) -> TGCError:
    return TGCError(
        f"{count:g} events are too few for a calibration fit of {n_couplings} coupling(s): the covariance of Σω is "
        "taken from the data. BinnedModel and UnbinnedModel fit any number of events, even none."
    )
