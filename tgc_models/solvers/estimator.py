"""Maximum likelihood, for one data set or a batch of toys."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..core.monomials import Array
from ..likelihood.backend import PENALTY
from ..likelihood.joint import Data, Domain, Likelihood
from .errors import hessians, invert, profile_errors
from .newton import Descent
from .search import best_of_each, distinct_minima, find_minima, line
from .tabulated import fit_table


class Status(IntEnum):
    """How a fit ended. The values are saved; from NOT_CONVERGED on, the fit has failed."""

    OK = 0
    AT_BOUND = 1
    NOT_CONVERGED = 2
    NO_SOLUTION = 3
    TOO_FEW_EVENTS = 4


@dataclass(frozen=True)
class Solution:
    """The estimate for each data set, with the likelihood and data whose shape gives its errors."""

    likelihood: Likelihood
    data: Data
    params: Array
    nll: Array
    status: Array
    errors: tuple[Array, Array] | None = None
    rivals: Rivals | None = None


@dataclass(frozen=True)
class Rivals:
    """Other roots of a calibration, each with a likelihood of its own: its data set, and its q above the estimate."""

    solution: Solution
    rows: Array
    q: Array


def status_of(params: Array, converged: Array, domain: Domain) -> Array:
    at_bound = ((params <= domain.lower) | (params >= domain.upper))[:, domain.free_couplings].any(axis=1)
    return np.where(converged, np.where(at_bound, Status.AT_BOUND, Status.OK), Status.NOT_CONVERGED)


def errors_of(solution: Solution, precision: float = 1e-3) -> tuple[Array, Array]:
    """The errors from the curvature (data sets, couplings) and from the profile (data sets, couplings, 2)."""
    if solution.errors is not None:
        return solution.errors
    k = solution.likelihood.domain.n_couplings
    covariance, flat = invert(hessians(solution.likelihood, solution.data, solution.params))
    symmetric = np.where(flat, np.inf, np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))))[:, :k]
    return symmetric, profile_errors(
        solution.likelihood, solution.data, solution.params, solution.nll, covariance, precision
    )


def quoted_errors(symmetric: Array, asymmetric: Array, domain: Domain) -> Array:
    """The errors from the curvature, or from the profile where a minimum is too flat for its curvature to count."""
    k = domain.n_couplings
    widest = asymmetric.max(axis=-1)
    is_open = asymmetric.sum(axis=-1) >= (domain.upper - domain.lower)[:k] * (1 - 1e-9)
    free = np.isin(np.arange(k), domain.free_couplings)
    degenerate = np.isinf(symmetric) & ((np.isinf(symmetric) & free).sum(axis=-1, keepdims=True) > 1)
    return np.where(free, np.where((symmetric > 10 * widest) & ~is_open & ~degenerate, widest, symmetric), 0.0)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The global minimum of a likelihood."""

    likelihood: Likelihood

    @property
    def domain(self) -> Domain:
        return self.likelihood.domain

    @property
    def is_local(self) -> bool:
        """Whether the solution's likelihood means something only in the basin of the estimate."""
        return False

    @property
    def is_tabulated(self) -> bool:
        """Whether a table over one coupling is the whole likelihood."""
        domain, terms = self.domain, self.likelihood.terms
        one_coupling = len(domain.free) == 1 and len(domain.lower) == domain.n_couplings
        return one_coupling and all(getattr(term, "has_exact_table", True) for term in terms)

    def fixing(self, values: Mapping[int, float]) -> Estimator:
        return replace(self, likelihood=self.likelihood.fixing(values))

    def prepare(self) -> None:
        """Do, once, the work that all batches share, before this is sent to workers."""

    def solve_one(self, data: Data) -> tuple[Solution, Descent]:
        """The thorough fit of one data set, and all its minima, best first."""
        minima = distinct_minima(self.likelihood, data, find_minima(self.likelihood, data, thorough=True)[0])
        status = status_of(minima.params[:1], minima.converged[:1], self.domain)
        return Solution(self.likelihood, data, minima.params[:1], minima.nll[:1], status), minima

    def solve(self, data: Data) -> Solution:
        """The fits of a batch."""
        if not self.is_tabulated:
            return self._solve_by_descent(data)
        (index,) = self.domain.free
        fits = fit_table(self.likelihood.table(line(self.domain, index), data, exact=True), self.domain, index)
        params = np.tile(self.domain.origin, (len(data), 1))
        params[:, index] = fits.values
        nll, status = fits.nll, status_of(params, fits.nll < PENALTY / 2, self.domain)
        symmetric, asymmetric = np.zeros(params.shape), np.zeros((*params.shape, 2))
        symmetric[:, index], asymmetric[:, index] = fits.errors, fits.asymmetric_errors
        if (again := np.flatnonzero(~fits.reliable)).size:
            redone = self._solve_by_descent(data.take(again))
            params[again], nll[again], status[again] = redone.params, redone.nll, redone.status
            symmetric[again], asymmetric[again] = errors_of(redone)
        return Solution(self.likelihood, data, params, nll, status, (symmetric, asymmetric))

    def _solve_by_descent(self, data: Data) -> Solution:
        found, rows = find_minima(self.likelihood, data, thorough=False)
        best = best_of_each(found.nll, found.params, rows, self.domain)
        status = status_of(found.params[best], found.converged[best], self.domain)
        return Solution(self.likelihood, data, found.params[best], found.nll[best], status)

    def statistic(self, data: Data, solution: Solution, values: Mapping[int, float]) -> tuple[Array, Array]:
        """For each data set: q = 2Δ(−log L) at these couplings, the others profiled; and what orders toys, q again."""
        held = self.likelihood.fixing(values)
        if held.domain.free.size:
            found, rows = find_minima(held, data, thorough=False, hints=solution.params)
            nll = found.nll[best_of_each(found.nll, found.params, rows, held.domain)]
        elif self.is_tabulated:
            nll = held.table(held.domain.origin[None], data, exact=True)[:, 0]
        else:
            nll = held.nll(np.tile(held.domain.origin, (len(data), 1)), data, np.arange(len(data)))
        q = 2 * np.maximum(nll - solution.nll, 0.0)
        return q, q

    def ordering(self, data: Data, solution: Solution, points: Array, q: Array) -> Array:
        """What orders one data set among toys at these profiled points, where its likelihood ratio is q."""
        return q
