"""The binned model: counts in bins of the observable, against templates from reweighted simulation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core import checks
from ..core.archive import Saveable
from ..core.channel import Channel, Normalisation, Shape
from ..core.errors import TGCError, listing, warn
from ..core.monomials import Array
from ..core.quadratic import Point, Quadratic, point_vector
from ..core.simulation import Simulation
from ..likelihood.binned import BinnedTerm
from ..likelihood.binning import Grid, Tree, bin_covariances, bin_sums
from ..likelihood.joint import Data, TermData
from ..likelihood.mixture import mix
from ..likelihood.sampling import CountSource
from ..observables.fisher import count_information
from ..solvers.errors import invert
from . import bins as binning
from . import exchange, inputs, templates
from .base import Model
from .bins import Axes
from .bounds import Bounds, keep_positive, refine_scales
from .dataset import Dataset
from .inputs import Intake, Setup
from .positivity import negative_bins

#: Below this effective number of simulated events, a bin's Monte Carlo error is far from Gaussian.
_SPARSE = 5
_NOISY = 0.3


@dataclass(frozen=True, eq=False)
class BinnedPart(Saveable):
    """Without `axes`, the channel came as templates and takes counts only."""

    intake: Intake
    axes: Axes | None
    bins: Grid | Tree
    term: BinnedTerm

    def index(self, events: pd.DataFrame) -> Array:
        if self.axes is None:
            raise TGCError(f"{self.intake.name!r} was built from templates, so it cannot bin events. Give counts.")
        return self.bins.index(self.axes.values(self.axes.raw(self.intake, events)))

    def reduce(self, sample: Simulation, luminosity: float) -> Array:
        return bin_sums(self.index(sample.events), self.bins.size, self.intake.yields(sample, luminosity))

    @property
    def filled(self) -> Array:
        return np.count_nonzero(self.term.templates, axis=(0, 2)) > 0


def _for_channel(option: Any, name: str, channels: Sequence[Channel]) -> Any:
    if not isinstance(option, Mapping):
        return option
    for key in option:
        checks.choice("channel", key, [channel.name for channel in channels])
    return option.get(name)


def _build_part(
    channel: Channel, intake: Intake, setup: Setup, axes: Axes, wanted: Any, floor: float
) -> tuple[BinnedPart, list[str]]:
    """The channel in its bins, and any warnings about them."""
    mixture, samples = mix(channel, len(setup.couplings), setup.nuisances)
    raws, yields = [axes.raw(intake, each.events) for each in samples], [intake.yields(each) for each in samples]
    n_nominal, n_terms = 1 + len(channel.backgrounds), yields[0].shape[1]
    raw, weights = (each[0] if n_nominal == 1 else np.concatenate(each[:n_nominal]) for each in (raws, yields))
    bins: Grid | Tree
    notes: list[str] = []
    if wanted is None or isinstance(wanted, Integral):
        most = None if wanted is None else checks.whole("bins", wanted)
        binning.check_size(channel.name, most or 40 * len(setup.couplings), n_terms, True)
        probes, notes = binning.supported_probes(channel.name, weights, setup, floor)
        bins = binning.tree(axes, raw, weights, setup, probes=probes, most=most, floor=floor)
    else:
        labels, exact = axes.labels(setup.couplings), axes.variables is not None or len(setup.couplings) > 1
        bins = binning.grid(channel.name, wanted, labels, exact, axes.values(raw), weights[:, 0])
        binning.check_size(channel.name, bins.size, n_terms, setup.mc_errors != "off")
    places = [bins.index(axes.values(each)) for each in raws]
    sums = np.stack([bin_sums(index, bins.size, each) for index, each in zip(places, yields, strict=True)])
    covariance = None
    if bins.size * n_terms**2 < 1e7 or setup.mc_errors != "off":
        covariance = bin_covariances(np.concatenate(places[:n_nominal]), bins.size, weights)
    return BinnedPart(intake, axes, bins, BinnedTerm(sums, covariance, mixture, setup.mc_errors, setup.extended)), notes


class BinnedModel(Model):
    """The binned likelihood, in the (c1/c0, c2/c0) plane of one coupling or the optimal observables of several.

    The fit is unbiased whatever the observable. Its data are events, counts or `hist` histograms.

    Args:
        channels: The channels.
        couplings: The couplings to fit, by default all; the others are zero.
        bounds: ``(low, high)`` by coupling. The default reaches well past where the quadratic term takes over.
        extended: Whether the number of events counts too, or the shape alone.
        linear: Drop the terms of degree two.
        mc_errors: Each bin's Monte Carlo error is ``"integrated"`` over, ``"profiled"``, or ``"off"``.
        bins: The most automatic bins, by default 40 for each coupling; or a list with, for each axis, its edges or a
            number of bins of equal weight. The outer bins take what lies beyond the edges. A dict gives it by channel.
        min_effective: The fewest effective simulated events in an automatic bin, at any couplings within the bounds.
        variables: Columns to bin in place of the observable. A dict gives them by channel.
        expansion_point: Where the optimal observables are taken; by default at zero.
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
        bins: Any = None,
        min_effective: float = 25,
        variables: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        expansion_point: Point | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        channels, intakes, setup = inputs.begin(channels, couplings, bounds, extended, linear, mc_errors)
        floor, point = checks.positive("min_effective", min_effective), point_vector(setup.couplings, expansion_point)
        parts, notes = [], []
        for channel, intake in zip(channels, intakes, strict=True):
            columns = _for_channel(variables, channel.name, channels)
            if columns is None and channel.observable is None:
                raise TGCError(f"Channel {channel.name!r} has no observable. Give it one, or bin variables=[...].")
            axes = Axes(None if columns is None else checks.names("variables", columns), point)
            wanted = _for_channel(bins, channel.name, channels)
            part, remarks = _build_part(channel, intake, setup, axes, wanted, floor)
            parts.append(part)
            notes += remarks
        self._finish(setup, parts, bounds, params, notes)

    def _finish(
        self, setup: Setup, parts: Sequence[BinnedPart], bounds: Bounds | None, params: Any, notes: Sequence[str] = ()
    ) -> Self:
        means = [part.term.nominal for part in parts]
        domain = refine_scales(setup.domain, means)
        if setup.linear:
            domain = keep_positive(domain, setup.couplings, means, bounds)
        notes = list(notes)
        for part in parts:
            if not part.filled.any():
                raise TGCError(f"{part.intake.name!r} expects no events in any bin. Check its weights.")
            notes += negative_bins(part.intake.name, part.term.nominal, setup.couplings, domain, setup.linear)
        for note in notes:
            warn(note)
        return self._assemble(replace(setup, domain=domain, notes=tuple(notes)), parts, params)

    @classmethod
    def from_templates(
        cls,
        yields: Quadratic | Mapping[str, Quadratic],
        couplings: Iterable[str] | None = None,
        *,
        covariance: Any = None,
        errors: Any = None,
        backgrounds: Any = (),
        systematics: Sequence[Normalisation | Shape] | Mapping[str, Sequence[Normalisation | Shape]] = (),
        bounds: Bounds | None = None,
        extended: bool = True,
        linear: bool = False,
        mc_errors: str = "integrated",
        params: Mapping[str, Any] | None = None,
    ) -> Self:
        """A model of given expected counts, one polynomial per bin. Its data are a sequence of counts.

        The Monte Carlo errors of signal plus backgrounds are given as `covariance`, Σ w wᵀ of each bin with the
        shape (bins, terms, terms), or as `errors` at zero couplings, which then keep their relative size. Without
        either there are none. `backgrounds` is a list of arrays or Quadratics, as are a `Shape`'s up and down.
        For several channels, give each of these five arguments as a dict by channel.
        """
        given = templates.gather(yields, covariance, errors, backgrounds, systematics)
        return cls._from_given(given, couplings, bounds, extended, linear, mc_errors, params)

    @classmethod
    def from_histograms(
        cls,
        points: Sequence[Point],
        histograms: Any,
        couplings: Iterable[str] | None = None,
        *,
        reweighted: bool = False,
        backgrounds: Any = (),
        systematics: Sequence[Normalisation | Shape] | Mapping[str, Sequence[Normalisation | Shape]] = (),
        bounds: Bounds | None = None,
        extended: bool = True,
        linear: bool = False,
        mc_errors: str = "integrated",
        params: Mapping[str, Any] | None = None,
    ) -> Self:
        """A model from `hist` histograms of the expected counts, one for each benchmark point. Flow bins are left out.

        Histograms with weight storage bring their Monte Carlo errors. These count as independent between the
        points, or as fully correlated if all were `reweighted` from one sample. `backgrounds` is a list of
        histograms. For several channels, give `histograms`, `backgrounds` and `systematics` as dicts by channel.
        """
        given = templates.from_histograms(points, histograms, backgrounds, systematics, reweighted, linear)
        return cls._from_given(given, couplings, bounds, extended, linear, mc_errors, params)

    @classmethod
    def _from_given(
        cls,
        given: Sequence[templates.Given],
        couplings: Any,
        bounds: Any,
        extended: bool,
        linear: bool,
        mc_errors: str,
        params: Any,
    ) -> Self:
        _, intakes, setup = inputs.begin(
            [each.channel for each in given], couplings, bounds, extended, linear, mc_errors
        )
        parts = [
            BinnedPart(intake, None, each.grid, each.term(intake, setup))
            for each, intake in zip(given, intakes, strict=True)
        ]
        if all(part.term.mc_errors == "off" for part in parts):
            setup = replace(setup, mc_errors="off")
        return cls.__new__(cls)._finish(setup, parts, bounds, params)

    @property
    def settings(self) -> Mapping[str, Any]:
        """The kind of model and its options, as results record them."""
        settings = dict(super().settings)
        for part in self._parts:
            variables = None if part.axes is None or part.axes.variables is None else list(part.axes.variables)
            settings["channels"][part.intake.name] |= {"bins": list(part.bins.shape), "variables": variables}
        return settings

    @property
    def templates(self) -> dict[str, Quadratic]:
        """The expected count in each bin of each channel, backgrounds included."""
        return {
            part.intake.name: Quadratic(self.couplings, part.term.nominal.reshape(*part.bins.shape, -1))
            for part in self._parts
        }

    def expected_counts(self, at: Point | None = None) -> dict[str, Array]:
        """The mean of each bin at these couplings and nuisance parameters."""
        point = point_vector(self._names, at)[None]
        return {part.intake.name: part.term.expected(point).reshape(part.bins.shape) for part in self._parts}

    def mc_variances(self, at: Point | None = None) -> dict[str, Array]:
        """The Monte Carlo variance of each bin: the sum of its squared weights at these couplings."""
        point = point_vector(self._names, at)
        return {part.intake.name: part.term.variance(point).reshape(part.bins.shape) for part in self._parts}

    def counts(self, data: Any) -> dict[str, Array]:
        """The data's count in each bin."""
        pairs = zip(self._parts, self._dataset(data)._data.terms, strict=True)
        return {part.intake.name: term[0].reshape(part.bins.shape).copy() for part, term in pairs}

    def to_hist(self, at: Point | None = None) -> dict[str, Any]:
        """Each channel's expected counts and their Monte Carlo variances, as a `hist.Hist`."""
        means, variances = self.expected_counts(at), self.mc_variances(at)
        return {
            name: exchange.histogram(
                part.bins, part.axes.labels(self.couplings) if part.axes else (), means[name], variances[name]
            )
            for name, part in zip(self.channels, self._parts, strict=True)
        }

    def to_pyhf(self, at: Point | None = None, *, data: Any = None) -> dict[str, Any]:
        """A pyhf workspace of the prediction at these couplings, with the signal strength `mu` as its POI.

        Without `data`, the observations are the expected counts.
        """
        point = point_vector(self.couplings, at)
        counts = self.expected_counts(at) if data is None else self.counts(data)
        terms = {part.intake.name: part.term for part in self._parts}
        return exchange.workspace(terms, counts, point, self.nuisances)

    def _project(self, part: BinnedPart, data: Any) -> TermData:
        name = part.intake.name
        if isinstance(data, pd.DataFrame | Mapping | Simulation):
            counts = np.bincount(part.index(inputs.event_table(name, data)), minlength=part.bins.size).astype(float)
        else:
            counts = templates.checked_counts(name, data, part.bins)
        if (orphans := np.flatnonzero((counts > 0) & ~part.filled)).size:
            raise TGCError(
                f"Bin {listing(orphans)} of {name!r} holds data but no simulation, so its likelihood is zero. "
                "Merge it with a neighbour, or simulate more events."
            )
        return (counts[None],)

    def _expected(self, part: BinnedPart, point: Array) -> float:
        return part.term.expected(point[None]).sum()

    def _event_counts(self, data: Data) -> Array:
        return np.column_stack([term[0].sum(axis=1) for term in data.terms])

    def _degrees_of_freedom(self) -> int:
        return sum(int(part.filled.sum()) - (not self._setup.extended) for part in self._parts)

    def _projection(self, part: BinnedPart) -> Any:
        return part.axes, part.bins

    def _slopes_and_variances(self, part: BinnedPart, point: Array) -> tuple[Array, Array]:
        means = part.term.expected(point[None])
        slopes = part.term.mean_and_jacobian(point[None], means)[1][0]
        return slopes, (means * (1 + part.term.relative_variance(point[None]) * means))[0]

    def _information(self, point: Array) -> Array:
        return np.sum([count_information(*self._slopes_and_variances(part, point)) for part in self._parts], axis=0)

    def _asimov(self, truth: Array) -> Data:
        k = len(self.couplings)
        counts = [CountSource(part.intake.name, part.term).means(truth) for part in self._parts]
        data = Data(tuple((each[None],) for each in counts), truth[None, k:])
        if self._setup.mc_errors != "integrated":
            return data
        # Integrating over MC errors moves the minimum a little off the means; the counts are moved to make up for it.
        slopes = [self._slopes_and_variances(part, truth)[0] for part in self._parts]
        inverse = invert(self._information(truth) + np.diag(np.arange(len(truth)) >= k))[0]
        shift, precision = np.zeros(len(truth)), 1e-4 * np.sqrt(np.abs(np.diag(inverse)))
        moved = data
        for _ in range(50):
            step = inverse @ self._estimator.likelihood.derivatives(truth[None], moved, np.zeros(1, int))[0][0]
            if (np.abs(step) <= precision).all():
                return moved
            shift = shift + step
            tilted = [np.maximum(each + shift @ slope, 0.0) for each, slope in zip(counts, slopes, strict=True)]
            moved = Data(tuple((each[None],) for each in tilted), (truth + shift)[None, k:])
        warn(
            "The Monte Carlo errors are so large that a fit of these Asimov data may miss the point they were made at. "
            "Merge bins, simulate more events, or use mc_errors='profiled'."
        )
        return data

    def _own_source(self, part: BinnedPart, truth: Array, total: float | None) -> CountSource:
        return CountSource(part.intake.name, part.term, total)

    def _pool_source(
        self, part: BinnedPart, pool: Simulation | Channel, truth: Array, total: float | None
    ) -> CountSource:
        sums, mixture = self._pooled(part, list(part.term.templates), part.term.mixture, pool, truth)
        if (orphans := np.flatnonzero(np.any(sums, axis=(0, 2)) & ~part.filled)).size:
            raise TGCError(
                f"The pool fills bin {listing(orphans)} of {part.intake.name!r}, in which the model has no "
                "simulation. Merge it with a neighbour, or simulate more events."
            )
        return CountSource(part.intake.name, BinnedTerm(np.stack(sums), None, mixture, "off", True), total)

    def _effective_size(self, part: BinnedPart, point: Array) -> float:
        variance = part.term.variance(point).sum() if part.term.mc_errors != "off" else 0.0
        return float(self._expected(part, point) ** 2 / variance) if variance > 0 else np.inf

    def _diagnose(self, dataset: Dataset, params: Array, errors: Array) -> list[str]:
        notes, noise = [], np.zeros(len(errors))
        for part, (counts,) in zip(self._parts, dataset._data.terms, strict=True):
            means, variances = part.term.expected(params[None])[0], part.term.variance(params)
            noise += (part.term.slope_noise(params) / np.where(means > 0, means + variances, np.inf)).sum(axis=1)
            if part.term.mc_errors == "off":
                if variances.sum() > 0.1 * means.sum():
                    notes.append(
                        f"The Monte Carlo variance of {part.intake.name!r} is {variances.sum() / means.sum():.0%} of "
                        "the data's, and mc_errors is 'off': the errors are too small. Switch it on."
                    )
            elif (sparse := np.flatnonzero((means**2 < _SPARSE * variances) & (counts[0] >= 1))).size:
                notes.append(
                    f"Bin {listing(sparse)} of {part.intake.name!r} holds data, but fewer than {_SPARSE} effective "
                    "simulated events: its error is far from Gaussian. Merge it with a neighbour, or simulate more."
                )
        if noisy := [name for name, share in zip(self.couplings, noise * errors**2, strict=True) if share > _NOISY]:
            notes.append(
                f"{listing(noisy, 40)}: over {_NOISY:.0%} of the sensitivity is Monte Carlo noise in the templates, so "
                "the error is too small. Use fewer bins, or simulate more events."
            )
        return notes

    def _pdf(self, part: BinnedPart) -> Any:
        from ..pdf.binned import BinnedProjectionPDF

        return BinnedProjectionPDF._of(self.params, part.term, part.bins, part.intake.name)
