"""The density of an event, relative to that at zero couplings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
import zfit.z.numpy as znp

from ..core.errors import TGCError
from ..core.monomials import Array, term_names
from ..core.quadratic import Quadratic, align
from ..likelihood.curves import EventSample
from ..likelihood.joint import TermData
from ..likelihood.mixture import Mixture
from ..likelihood.sampling import EventSource
from ..likelihood.unbinned import UnbinnedTerm, one_data_set
from .common import (
    TENSORS,
    NoBoxIntegrals,
    composite_under_construction,
    draw_with_numpy,
    naming,
    open_space,
    yield_parameter,
)
from .parameters import as_row, chosen_from


def _ratios(polynomials: Any, couplings: tuple[str, ...]) -> Array:
    if not isinstance(polynomials, Quadratic) or len(polynomials.shape) != 1:
        raise TGCError("Events must be given as a Quadratic with one polynomial each, such as observable(events).")
    coefficients = polynomials.restrict(couplings).coefficients
    if (coefficients[:, 0] <= 0).any():
        raise TGCError("Every event's polynomial must be positive at zero couplings. Remove those that are not.")
    return coefficients / coefficients[:, :1]


class QuadraticPDF(NoBoxIntegrals, zfit.pdf.BasePDF):
    """p(x | λ) / p(x | 0) = (1 + λ c1/c0 + λ² c2/c0) ν(0)/ν(λ), for any number of couplings.

    Its observables are the ratios c/c0. The density is relative to the distribution at zero couplings, so its
    integrals and samples come from the simulated events, and it cannot be summed with an ordinary density.

    Args:
        params: The zfit parameter of each coupling, by name; couplings left out are zero.
        polynomials: The observable of each simulated event.
        weights: Each simulated event's weight, in expected events.
        extended: Whether the PDF has the sum of the weights as its yield.
        name: Its name, which starts the names of its observables.
        label: Its label in plots.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        polynomials: Quadratic,
        weights: Quadratic,
        *,
        extended: bool = True,
        name: str = "QuadraticPDF",
        label: str | None = None,
    ) -> None:
        if not isinstance(weights, Quadratic) or weights.shape != getattr(polynomials, "shape", None):
            raise TGCError("polynomials and weights must be Quadratics with one entry for each simulated event.")
        params = chosen_from(params, weights.couplings)
        sample = EventSample(_ratios(polynomials, tuple(params)), align(weights, tuple(params)).coefficients)
        term = UnbinnedTerm(sample.weights.sum(axis=0), Mixture.plain(len(params)), extended)
        self._set_up(params, term, (sample,), name, label)

    @classmethod
    def _of(
        cls, params: Mapping[str, Any], term: UnbinnedTerm, samples: tuple[EventSample, ...], name: str
    ) -> QuadraticPDF:
        pdf = cls.__new__(cls)
        pdf._set_up(dict(params), term, samples, name, None)
        return pdf

    def _set_up(
        self, params: dict[str, Any], term: UnbinnedTerm, samples: tuple[EventSample, ...], name: str, label: str | None
    ) -> None:
        self._term, self._ordered = term, params
        self._source = EventSource(name, samples, term.mixture)
        self._couplings = tuple(params)[: term.mixture.n_couplings]
        # The constant term is always 1 unless backgrounds share it.
        self._first = int(len(samples) == 1)
        prefixes = [name, *(f"{name}_background{index}" for index in range(len(samples) - 1))]
        names = [f"{prefix}_{each}" for prefix in prefixes for each in term_names(self._couplings)][self._first :]
        extended = term.extended and yield_parameter(params, lambda row: term.expected(row, TENSORS)[0])
        super().__init__(obs=open_space(names), params=params, extended=extended, **naming(name, label))

    def data(self, polynomials: Quadratic) -> Any:
        """The `zfit.Data` of events, given as their observable."""
        if not self._first:
            raise TGCError("This PDF has backgrounds, whose share only its model knows. Use model.loss(data).data.")
        return self._wrap(one_data_set(_ratios(polynomials, self._couplings)))

    def copy(self, **changes: Any) -> QuadraticPDF:
        """A PDF of the same events and parameters."""
        if set(changes) - {"name"}:
            raise TGCError("A copy of a QuadraticPDF cannot differ from it. Build another.")
        return self._of(self._ordered, self._term, self._source.samples, self._source.name)

    def _wrap(self, arrays: TermData) -> Any:
        events, weights = (array[0] for array in arrays)
        return zfit.Data(
            events[:, self._first :],
            obs=self.space,
            weights=None if (weights == 1).all() else weights,
            name=self.name,
            guarantee_limits=True,
        )

    def _events(self, data: Any) -> Any:
        values = data.value(self.obs)
        return znp.concatenate([znp.ones_like(values[:, :1]), values], axis=1) if self._first else values

    @property
    def _row(self) -> Any:
        return as_row(list(self._ordered.values()))

    def _nll(self, data: Any) -> Any:
        events = self._events(data)
        weights = znp.ones_like(events[:, 0]) if data.weights is None else znp.asarray(data.weights)
        return self._term.nll(self._row, (events[None], weights[None]), TENSORS)[0]

    def _unnormalized_pdf(self, x: Any) -> Any:
        return znp.matmul(self._events(x), self._term.mixture.basis(self._row, TENSORS)[0])

    def _within(self, events: Array, limits: Any) -> Array:
        values, inside = events[:, self._first :], np.zeros(len(events), dtype=bool)
        for box in limits.with_obs(self.obs):
            inside |= ((values >= np.ravel(box.v1.lower)) & (values <= np.ravel(box.v1.upper))).all(axis=1)
        return inside

    def _integral(self, limits: Any) -> Any:
        """Of the unnormalised density: the events expected within the limits, over all those at zero couplings."""
        samples = self._source.samples
        with tf.init_scope():
            totals = np.concatenate([self._within(each.polynomials, limits) @ each.weights for each in samples])
        reference = sum(each.weights[:, 0].sum() for each in samples)
        return znp.sum(self._term.mixture.basis(self._row, TENSORS) * totals, axis=-1) / reference

    @zfit.supports(norm=True, multiple_limits=True)
    def _normalization(self, norm: Any, options: Any) -> Any:
        return self._integral(norm)

    def _hook_integrate(self, limits: Any, norm: Any, *, options: Any = None) -> Any:
        return self._integral(limits) / (self._integral(norm) if norm.has_limits else 1.0)

    @zfit.supports(multiple_limits=True)
    def _sample(self, n: Any, limits: Any) -> Any:
        def draw(rng: np.random.Generator, point: Array, count: Array) -> Array:
            events, weights = self._source.positive_events(point)
            weights = weights * self._within(events, limits)
            if not weights.any():
                raise TGCError("No simulated event lies within these limits. Widen them.")
            return events[rng.choice(len(events), count.item(), p=weights / weights.sum()), self._first :]

        return tf.ensure_shape(draw_with_numpy(draw, self._row[0], n), (None, self.n_obs))

    def _get_params(self, *args: Any, **kwargs: Any) -> Any:
        owner = composite_under_construction(self)
        others = [] if owner is None else [each for each in owner.pdfs if each is not self]
        if any(set(each.obs) & set(self.obs) for each in others):
            raise TGCError(
                f"A QuadraticPDF is a ratio to the density at zero couplings, so a {type(owner).__name__} with "
                "another density of its observables is wrong. Give backgrounds to tgc.Channel(backgrounds=[...])."
            )
        return super()._get_params(*args, **kwargs)
