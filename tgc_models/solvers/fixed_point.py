"""Solve the calibration equations, at a fixed expansion point or with the expansion point at the estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.monomials import Array
from ..likelihood.gaussian import whitening
from ..likelihood.joint import Data, Likelihood
from ..likelihood.mixture import Mixture
from ..likelihood.unbinned import UnbinnedTerm
from .calibration import Calibration, Samples
from .estimator import Estimator, Rivals, Solution, Status
from .newton import Descent, descend
from .profile import follow_branches
from .roots import bracketed_roots
from .search import best_of_each, find_minima, without_repeats

#: The largest χ² between the data's Σω and the curve that counts as solving the equations.
_SOLVED = 1e-6
_EVENTS_FOR_SEARCH = 5000
#: A χ² this far above the best refutes a point, whatever its potential.
_REFUTED = 16.0


@dataclass(frozen=True, eq=False)
class CalibrationEstimator(Estimator):
    """`likelihood` is the unbinned one, blind to the detector: it only suggests where to look for roots."""

    equations: Calibration
    expansion_point: Array | None

    @classmethod
    def build(cls, equations: Calibration, expansion_point: Array | None) -> CalibrationEstimator:
        domain = equations.domain
        plain = Mixture.plain(domain.n_couplings, len(domain.lower) - domain.n_couplings)
        terms = tuple(UnbinnedTerm(totals, plain, equations.extended) for totals in equations.totals)
        return cls(Likelihood(terms, domain), equations, expansion_point)

    @property
    def is_local(self) -> bool:
        return self.expansion_point is None

    @property
    def is_tabulated(self) -> bool:
        return self.expansion_point is None and len(self.domain.free_couplings) == 1

    def fixing(self, values: Mapping[int, float]) -> CalibrationEstimator:
        if not values:
            return self
        return self.build(replace(self.equations, domain=self.domain.fixing(values)), self.expansion_point)

    def prepare(self) -> None:
        for sample in (each for channel in self._quick_samples for each in channel):
            getattr(sample, "splines", None)

    @property
    def _quick_samples(self) -> Samples:
        return self.equations.interpolated if self.is_tabulated else self.equations.samples

    def solve(self, data: Data) -> Solution:
        if self.expansion_point is not None:
            return self.solve_at(data, self.expansion_point)
        return self._solve_iterated(data, self._quick_samples, thorough=False)[0]

    def solve_one(self, data: Data) -> tuple[Solution, Descent]:
        if self.expansion_point is None:
            return self._solve_iterated(data, self.equations.samples, thorough=True)
        solution = self.solve_at(data, self.expansion_point)
        minima = Estimator(solution.likelihood).solve_one(solution.data)[1]
        others = (np.abs(minima.params - solution.params) > 1e-3 * self.domain.units).any(axis=1)
        params, nll = np.r_[solution.params, minima.params[others]], np.r_[solution.nll, minima.nll[others]]
        return solution, Descent(params, nll, np.ones(len(nll), dtype=bool))

    def solve_at(self, data: Data, expansion_point: Array) -> Solution:
        """The root on the branch of the curves that holds the expansion point, or the point of closest approach."""
        point, rows = expansion_point[None], np.arange(len(data))
        likelihood, gaussian = self.equations.gaussian(data, point, point, self.equations.samples)
        starts = np.hstack([np.repeat(point, len(data), axis=0), self.equations.nuisances(data)])
        found = descend(likelihood, gaussian, starts, rows, tolerance=1e-12)
        if self.equations.mc_errors:
            at = found.params[:, : len(expansion_point)]
            likelihood, gaussian = self.equations.gaussian(data, point, at, self.equations.samples)
            found = descend(likelihood, gaussian, found.params, rows, tolerance=1e-12)
        return self._solution(data, likelihood, gaussian, found.params)

    def _solution(self, data: Data, likelihood: Likelihood, gaussian: Data, params: Array) -> Solution:
        misfit = 2 * likelihood.terms[0].nll(params, gaussian.terms[0])
        counts = gaussian.terms[0][2]
        spare = counts.sum(axis=1) - (0 if self.equations.extended else np.count_nonzero(counts, axis=1))
        status = np.where(misfit < _SOLVED, Status.OK, Status.NO_SOLUTION)
        # Asimov sets have weights, and a covariance however few events they expect.
        whole = np.all([np.isin(weights, (0, 1)).all(axis=1) for _, weights, _ in data.terms], axis=0)
        status[whole & (spare < len(self.domain.free_couplings))] = Status.TOO_FEW_EVENTS
        return Solution(likelihood, gaussian, params, likelihood.nll(params, gaussian, np.arange(len(data))), status)

    def _solve_iterated(self, data: Data, samples: Samples, *, thorough: bool) -> tuple[Solution, Descent]:
        equations, k = self.equations, self.domain.n_couplings
        points, rows, solved = self._bracket(data, samples) if self.is_tabulated else self._newton(data, thorough)
        params = np.hstack([points, equations.nuisances(data)[rows]])
        heights, tensions = np.zeros((2, len(rows)))
        if (rivals := np.flatnonzero(np.bincount(rows)[rows] > 1)).size:
            origin = np.tile(self.domain.origin[:k], (len(rivals), 1))
            heights[rivals] = equations.potential(data.take(rows[rivals]), origin, points[rivals], samples)
            tensions[rivals] = self._tensions(data, params[rivals], rows[rivals], samples)
        refuted = tensions > _REFUTED
        best = best_of_each(np.where(refuted, np.inf, heights), params, rows, self.domain)
        heights = np.where(refuted, np.maximum(heights, heights[best][rows] + tensions / 2), heights)
        likelihood, gaussian = equations.gaussian(data, points[best], points[best], samples)
        solution = self._solution(data, likelihood, gaussian, params[best])
        if (others := np.setdiff1d(np.flatnonzero(solved), best)).size:
            own = _one_for_each(data, rows[others])
            branches = self._solution(
                own, *equations.gaussian(own, points[others], points[others], samples), params[others]
            )
            q = 2 * np.maximum(heights[others] - heights[best][rows[others]], 0.0)
            solution = replace(solution, rivals=Rivals(branches, rows[others], q))
        order = [best[0], *(i for i in np.argsort(heights) if i != best[0] and solved[i])] if thorough else best[:1]
        return solution, Descent(params[order], heights[order] - heights[best[0]] + solution.nll[0], solved[order])

    def _tensions(self, data: Data, params: Array, rows: Array, samples: Samples) -> Array:
        """Each root's worst χ² against the curves expanded at its rivals, less that of the data set's best root.

        Φ is a likelihood only if the observable is the true density. The true root, though, meets every curve.
        """
        equations = replace(self.equations, linear_form=False) if self.equations.linear_form else self.equations
        points = params[:, : self.domain.n_couplings]
        likelihood, gaussian = equations.gaussian(_one_for_each(data, rows), points, points, samples)
        membership = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))
        root, expansion = (membership @ membership.T).nonzero()
        worst, least = np.zeros(len(rows)), np.full(len(data), np.inf)
        np.maximum.at(worst, root, 2 * likelihood.nll(params[root], gaussian, expansion))
        np.minimum.at(least, rows, worst)
        return worst - least[rows]

    def _bracket(self, data: Data, samples: Samples) -> tuple[Array, Array, Array]:
        """Every root at which g falls, and each bound towards which Φ falls."""
        equations, (index,) = self.equations, self.domain.free_couplings
        axis, table = equations.grid[:, index], equations.mismatch_on_grid(data)
        positive = np.column_stack([np.ones(len(table), dtype=bool), table > 0, np.zeros(len(table), dtype=bool)])
        rows, columns = np.nonzero(positive[:, :-1] & ~positive[:, 1:])
        inside = (columns > 0) & (columns < len(axis))
        points = equations.grid[np.minimum(columns, len(axis) - 1)]
        points[np.count_nonzero(table, axis=1)[rows] == 0] = self.domain.origin[
            : points.shape[1]
        ]  # a coupling without effect
        row, right = rows[inside], columns[inside]

        def mismatch(values: Array, which: Array) -> Array:
            trial = points[inside][which]
            trial[:, index] = values
            return equations.mismatch(data.take(row[which]), trial, samples)[:, index]

        ends, values = (axis[right - 1], axis[right]), (table[row, right - 1], table[row, right])
        points[inside, index] = bracketed_roots(mismatch, ends, values, 1e-8 * (ends[1] - ends[0]))
        return points, rows, inside

    def _newton(self, data: Data, thorough: bool) -> tuple[Array, Array, Array]:
        """Roots near the minima of the unbinned likelihood; for a data set without any, its closest approaches."""
        k = self.domain.n_couplings
        blind = self.likelihood.fixing(dict(enumerate(self.domain.origin[k:], start=k)))
        thinned = Data(tuple(_thinned(*term[:2]) for term in data.terms), data.constraints)
        found, rows = find_minima(blind, thinned, thorough=thorough)
        starts = np.r_[found.params[:, :k], np.tile(self.domain.origin[:k], (len(data), 1))]
        points, rows = without_repeats(starts, np.r_[rows, np.arange(len(data))], self.domain)
        points, misfit, stable = self._polish(data, points, rows)
        solved = (misfit < _SOLVED / 100) & stable
        if (lost := np.setdiff1d(rows, rows[solved])).size:
            nudges = 0.3 * np.r_[np.zeros((1, k)), np.eye(k), -np.eye(k)] * self.domain.scales
            nearest = points[best_of_each(misfit, points, rows, self.domain)[lost]]
            more_rows = np.repeat(lost, len(nudges))
            more, misfit, stable = self._polish(data, ((nearest / 2)[:, None] + nudges).reshape(-1, k), more_rows)
            points, rows = np.r_[points, more], np.r_[rows, more_rows]
            solved = np.r_[solved, (misfit < _SOLVED / 100) & stable]
        roots, root_rows = without_repeats(points[solved], rows[solved], self.domain)
        unsolved, first = np.unique(rows, return_index=True)
        rest = first[~np.isin(unsolved, root_rows)]
        return np.r_[roots, points[rest]], np.r_[root_rows, rows[rest]], np.arange(len(roots) + len(rest)) < len(roots)

    def _polish(self, data: Data, points: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Damped Newton steps on g: the end points, their χ², and whether g falls through them."""
        domain, free = self.domain, self.domain.free_couplings
        lower, upper = domain.lower[: domain.n_couplings], domain.upper[: domain.n_couplings]
        points = np.clip(points, lower, upper)
        misfit, stable = np.full(len(rows), np.inf), np.zeros(len(rows), dtype=bool)
        steps, metric = np.zeros(points.shape), np.zeros((len(rows), len(free), len(free)))
        active = np.arange(len(rows))
        for iteration in range(40):
            trial = np.clip(points[active] + steps[active], lower, upper)
            mismatch, jacobian, variance = self.equations.mismatch_and_slopes(data.take(rows[active]), trial)
            if not iteration:
                metric = whitening(variance[:, free][:, :, free])
            residuals = metric[active] @ mismatch[:, free, None]
            trial_misfit = (residuals**2).sum(axis=(1, 2))
            better = trial_misfit < misfit[active]
            accepted, slopes = active[better], jacobian[better][:, free][:, :, free]
            points[accepted], misfit[accepted] = trial[better], trial_misfit[better]
            whitened = metric[accepted] @ slopes @ np.swapaxes(metric[accepted], 1, 2)
            stable[accepted] = (np.linalg.eigvals(whitened).real < 1e-6).all(axis=1)
            full = -(np.swapaxes(metric[accepted], 1, 2) @ np.linalg.pinv(whitened, 1e-9) @ residuals[better])[:, :, 0]
            steps[active] /= 3
            steps[np.ix_(accepted, free)] = full / np.maximum(
                np.abs(2 * full / domain.scales[free]).max(axis=1, keepdims=True), 1
            )
            moving = (np.abs(steps[active]) > 1e-4 * domain.scales).any(axis=1)
            active = active[(misfit[active] > _SOLVED**2) & (better | moving)]
            if not active.size:
                break
        return points, misfit, stable

    def statistic(self, data: Data, solution: Solution, values: Mapping[int, float]) -> tuple[Array, Array]:
        if not self.is_local:
            return Estimator(solution.likelihood).statistic(solution.data, solution, values)
        targets = np.tile(list(values.values()), (len(data), 1))
        points, q = follow_branches(solution, np.arange(len(data)), np.array(list(values)), targets)
        return q, self.ordering(data, solution, points, q)

    def ordering(self, data: Data, solution: Solution, points: Array, q: Array) -> Array:
        """2ΔΦ. Unlike the χ² at one expansion point, it sees every basin and has no mirror image."""
        if not self.is_local:
            return q
        k = self.domain.n_couplings
        estimates = np.broadcast_to(solution.params[:, :k], (len(points), k))
        rise = self.equations.potential(data, estimates, points[:, :k], self._quick_samples)
        misfit = solution.likelihood.nll(points, solution.data, np.arange(len(points))) - solution.nll
        return np.maximum(2 * np.maximum(rise, 0.0), 2 * misfit - _REFUTED)


def _one_for_each(data: Data, rows: Array) -> Data:
    """A batch as long as `rows`, even from a lone data set, which `take` leaves as a batch of one."""
    return Data(data.take(rows).terms, data.constraints[rows])


def _thinned(events: Array, weights: Array) -> tuple[Array, Array]:
    """Enough of a large data set to show where its minima lie."""
    if len(events) > 1 or events.shape[1] <= _EVENTS_FOR_SEARCH:
        return events, weights
    cumulative = np.cumsum(np.abs(weights[0]))
    rows = np.searchsorted(cumulative, (np.arange(_EVENTS_FOR_SEARCH) + 0.5) * cumulative[-1] / _EVENTS_FOR_SEARCH)
    return events[:, rows], np.sign(weights[:, rows]) * cumulative[-1] / _EVENTS_FOR_SEARCH
