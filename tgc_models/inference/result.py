"""The fit, and its result."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core import checks
from ..core.archive import Saveable
from ..core.errors import TGCError, warn
from ..core.files import PathLike
from ..core.monomials import Array
from ..core.quadratic import Point, finite_array
from ..models.base import Model, require_model
from ..models.dataset import Dataset
from ..solvers.estimator import Solution, Status
from ..solvers.newton import descend
from ..solvers.threads import one_thread
from . import provenance
from .belt import Belt, free_indices
from .estimate import Estimate, estimate, solve
from .goodness import goodness_of_fit
from .records import ONE_SIGMA, Contour, GoodnessOfFit, Interval, Minimum, Scan, decimals_for, read_only
from .regions import Regions

METHODS = ("asymptotic", "toys")


def fit(model: Model, data: Any, *, fixed: Point | None = None) -> FitResult:
    """Find the global minimum within the model's bounds, and every other minimum.

    Args:
        model: The model.
        data: A dict with each channel's events, or counts for a binned model; a lone channel's may be given bare.
            Or a `Dataset`, from `model.asimov()` or `model.sample()`.
        fixed: Parameters to hold at given values. A zfit parameter of the model that does not float is held too.
    """
    result = quiet_fit(model, data, fixed)
    for message in result._estimate.warnings:
        warn(message)
    return result


def quiet_fit(model: Model, data: Any, fixed: Point | None = None) -> FitResult:
    held, dataset = require_model(model)._held(fixed), model._dataset(data)
    estimator = model._estimator_holding(held)
    with one_thread():
        solution, minima, q = solve(model, estimator, dataset)
        numbers = estimate(model, estimator, dataset, solution, minima, q)
    result = FitResult(model, dataset, held, numbers, provenance.versions())
    result.__dict__["_solution"] = solution
    return result


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Saveable):
    """The outcome of `tgc.fit`. Its mappings hold the couplings, then the nuisance parameters."""

    model: Model
    data: Dataset
    _fixed: Mapping[str, float]
    _estimate: Estimate
    _versions: Mapping[str, str]

    def _named(self, values: Array) -> Mapping[str, Any]:
        return MappingProxyType(dict(zip(self.model._names, values.tolist(), strict=False)))

    @property
    def values(self) -> Mapping[str, float]:
        """The estimates."""
        return self._named(self._estimate.minima[0])

    @property
    def errors(self) -> Mapping[str, float]:
        """The errors from the curvature; from the profile if the minimum has none; infinite along a flat direction."""
        return self._named(self._estimate.errors)

    @property
    def asymmetric_errors(self) -> Mapping[str, tuple[float, float]]:
        """The distances down and up to where a coupling's profile has risen by q = 1, or to its bound."""
        return MappingProxyType({name: tuple(pair) for name, pair in self._named(self._estimate.asymmetric).items()})

    @property
    def fixed(self) -> Mapping[str, float]:
        """The parameters that were held."""
        return MappingProxyType(self._fixed)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix, labelled by name."""
        return pd.DataFrame(self._estimate.covariance, list(self.model._names), list(self.model._names), copy=True)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix; NaN for a parameter that is fixed or unconstrained."""
        return self.covariance / np.outer(self._estimate.errors, self._estimate.errors)

    @property
    def minima(self) -> tuple[Minimum, ...]:
        """Every minimum, best first; for a calibration fit, every stable fixed point."""
        pairs = zip(self._estimate.minima, self._estimate.minima_q.tolist(), strict=True)
        return tuple(Minimum(dict(self._named(point)), q) for point, q in pairs)

    @property
    def nll(self) -> float:
        """−log L at the estimate, up to a constant."""
        return self._estimate.nll

    @property
    def status(self) -> str:
        """``"ok"``, ``"at_bound"``, ``"not_converged"``, or ``"no_solution"`` for a calibration without a root."""
        return Status(self._estimate.status).name.lower()

    @property
    def valid(self) -> bool:
        """Whether there is an estimate: the status is ``"ok"`` or ``"at_bound"``."""
        return self._estimate.status < Status.NOT_CONVERGED

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning about the model and this fit."""
        return self.model._setup.notes + self._estimate.warnings

    @property
    def history(self) -> tuple[Mapping[str, float], ...]:
        """A calibration fit's expansion points: the plain iteration from zero, then the estimate. Else empty."""
        steps = self._estimate.history
        return () if steps is None else tuple(dict(self._named(step)) for step in steps)

    @property
    def versions(self) -> Mapping[str, str]:
        """The versions of the software that made this result."""
        return MappingProxyType(self._versions)

    @cached_property
    def _solution(self) -> Solution:
        with one_thread():
            return solve(self.model, self.model._estimator_holding(self._fixed), self.data)[0]

    @cached_property
    def _regions(self) -> Regions:
        estimator, numbers = self.model._estimator_holding(self._fixed), self._estimate
        spans = np.r_[numbers.asymmetric.mean(axis=1), np.minimum(numbers.errors[len(numbers.asymmetric) :], 1.0)]
        return Regions(self.model, self._fixed, estimator, self.data._data, self._solution, numbers.minima, spans)

    def scan(self, coupling: str, values: ArrayLike | None = None) -> Scan:
        """The profile of q = 2Δ(−log L) at these values; by default at 101 that span all of q < 9."""
        (index,) = free_indices(self.model, [coupling], self._fixed, nuisances=True)
        if values is None:
            values = self._regions.axis(index, 9.0, 101, margin=0.05)
        grid = np.atleast_1d(finite_array("The values to scan", values)).ravel()
        if not len(grid):
            raise TGCError("There are no values to scan. Give some, or leave the argument out.")
        self.model._check_within(index, grid)
        points, q = self._regions.profile([index], grid)
        others = {
            name: read_only(column)
            for name, column in zip(self.model._names, points.T, strict=True)
            if name != coupling
        }
        return Scan(coupling, grid, q, MappingProxyType(others))

    def _belt(
        self, names: Sequence[str], cl: float, method: str | None, belt: Belt | None, **options: Any
    ) -> Belt | None:
        checks.level(cl)
        method = checks.choice("method", method or ("asymptotic" if belt is None else "toys"), METHODS)
        if belt is None:
            indices = free_indices(self.model, names, self._fixed)
            return self._regions.belt(indices, cl, **options) if method == "toys" else None
        if method != "toys" or not isinstance(belt, Belt):
            raise TGCError("belt must come from tgc.build_belt, and goes with method='toys'.")
        belt._check(self.model, names, self._fixed)
        return belt

    def interval(
        self,
        coupling: str,
        cl: float = ONE_SIGMA,
        *,
        method: str | None = None,
        belt: Belt | None = None,
        n: int | None = None,
        seed: int = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Interval:
        """The confidence interval of one coupling with the other parameters profiled, in segments.

        Args:
            coupling: The coupling.
            cl: The confidence level; by default 68.27%.
            method: ``"asymptotic"``, the default, compares q with χ². ``"toys"`` is Feldman and Cousins'.
            belt: Toys from `tgc.build_belt`. Without it, ``"toys"`` runs them around this estimate.
            n: Toys per point; by default 10,000 for a single free parameter and 1,000 otherwise.
            seed: The seed of those toys.
            executor: A `concurrent.futures` executor or a dask client for them.
            progress: Whether to show a progress bar; by default, on a terminal.
        """
        belt = self._belt([coupling], cl, method, belt, n=n, seed=seed, executor=executor, progress=progress)
        return self._regions.interval(self.model.couplings.index(coupling), cl, belt)

    def contour(
        self,
        x: str,
        y: str,
        cl: float = ONE_SIGMA,
        *,
        method: str | None = None,
        belt: Belt | None = None,
        n: int | None = None,
        seed: int = 0,
        executor: Any = None,
        progress: bool | None = None,
        size: int = 31,
    ) -> Contour:
        """The confidence region of two couplings, from a grid of `size` × `size` fits. Options are as in `interval`."""
        size = checks.whole("size", size, 5)
        belt = self._belt([x, y], cl, method, belt, n=n, seed=seed, executor=executor, progress=progress)
        return self._regions.contour([self.model.couplings.index(name) for name in (x, y)], cl, belt, size)

    def goodness_of_fit(
        self, *, method: str | None = None, n: int = 1000, seed: int = 0, executor: Any = None
    ) -> GoodnessOfFit:
        """The deviance of a binned fit, or the χ² of a table. By default, toys give the p-value if counts are low."""
        checks.choice("method", method, (None, *METHODS))
        return goodness_of_fit(
            self.model, self._fixed, self._solution, method, self._regions.totals, n=n, seed=seed, executor=executor
        )

    def impacts(self, coupling: str) -> pd.DataFrame:
        """Each nuisance parameter's `value` and `error`, and the coupling's shift with it held `down` or `up` by that.

        The rows are sorted by the larger shift.
        """
        (index,) = free_indices(self.model, [coupling], self._fixed)
        solution, rows = self._solution, {}
        for name in (name for name in self.model.nuisances if name not in self._fixed):
            place, starts = self.model._names.index(name), np.repeat(solution.params, 2, axis=0)
            starts[:, place] += np.array([-1, 1]) * min(self.errors[name], 5.0)
            found = descend(solution.likelihood, solution.data, starts, np.zeros(2, dtype=int), held=np.array([place]))
            rows[name] = [self.values[name], self.errors[name], *(found.params[:, index] - self.values[coupling])]
        ranked = dict(sorted(rows.items(), key=lambda item: -np.abs(item[1][2:]).max()))
        return pd.DataFrame.from_dict(ranked, orient="index", columns=["value", "error", "down", "up"], dtype=float)

    def to_dict(self) -> dict[str, Any]:
        """The numbers, settings and versions, in the types of JSON."""
        return provenance.plain(
            {
                "format": "tgc_models result",
                "version": provenance.JSON_VERSION,
                "status": self.status,
                "values": self.values,
                "errors": self.errors,
                "asymmetric_errors": self.asymmetric_errors,
                "covariance": self.covariance.to_dict(),
                "fixed": self.fixed,
                "nll": self.nll,
                "minima": [{"values": each.values, "q": each.q} for each in self.minima],
                "history": self.history,
                "warnings": self.warnings,
                "data": {"kind": self.data.kind, "truth": self.data.truth, "seed": self.data.seed},
                "settings": self.model.settings,
                "versions": self.versions,
            }
        )

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` to a file, atomically."""
        provenance.write_json(self.to_dict(), path)

    def _table(self) -> pd.DataFrame:
        rows = {}
        for name, value in self.values.items():
            error, sides = self.errors[name], self.asymmetric_errors.get(name)
            digits = decimals_for(error) + 1
            profile = f"-{sides[0]:.{digits}f} +{sides[1]:.{digits}f}" if sides and name not in self._fixed else ""
            shown = round(value, digits) + 0.0
            rows[name] = [f"{shown:.{digits}f}", "fixed" if name in self._fixed else f"{error:.{digits}f}", profile]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "error", "profile"])

    def _title(self) -> str:
        return f"Fit of {type(self.model).__name__} to {self.data.kind} data: {self.status}"

    def __repr__(self) -> str:
        return "\n".join([self._title(), self._table().to_string(), *(f"Warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>Warning: {html.escape(each)}</p>" for each in self.warnings)
        return f"<p>{html.escape(self._title())}</p>{self._table().to_html()}{notes}"
