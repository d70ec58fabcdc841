"""The profile likelihood of one data set, in one coupling or two."""

from collections.abc import Iterator

import numpy as np

from ..core.monomials import Array
from .estimator import Solution
from .newton import descend
from .search import best_of_each, scattered

_BRANCH_STEPS = 12
_CANDIDATES = 48


def _follow_branch(solution: Solution, rows: Array, held: Array, targets: Array) -> tuple[Array, Array]:
    """Walk the held couplings from the estimate to the targets: the profiled points there, and the highest q met.

    A calibration curve bends back, and meets the data's value a second time far from its expansion point. Keeping
    the highest q on the way stops that mirror image from passing for a solution.
    """
    params, highest = solution.params[rows], solution.nll[rows]
    start = params[:, held]
    for fraction in np.linspace(0, 1, _BRANCH_STEPS + 1)[1:]:
        params[:, held] = start + fraction * (targets - start)
        found = descend(solution.likelihood, solution.data, params, rows, held=held, tolerance=1e-8)
        params, highest = found.params, np.maximum(highest, found.nll)
    return params, 2 * (highest - solution.nll[rows])


def follow_branches(solution: Solution, rows: Array, held: Array, targets: Array) -> tuple[Array, Array]:
    """The profiled points and q at the targets, on the branch of whichever root of the data set gives the lowest q."""
    points, q = _follow_branch(solution, rows, held, targets)
    if (rivals := solution.rivals) is None:
        return points, q
    for rival_at in _rounds(rivals.rows, len(solution.params)):
        which = rival_at[rows]
        trying = np.flatnonzero((which >= 0) & (rivals.q[which] < q))
        if trying.size:
            other_points, other_q = _follow_branch(rivals.solution, which[trying], held, targets[trying])
            other_q += rivals.q[which[trying]]
            lower = other_q < q[trying]
            points[trying[lower]], q[trying[lower]] = other_points[lower], other_q[lower]
    return points, q


def _rounds(rows: Array, n_sets: int) -> Iterator[Array]:
    """The position of each data set's first rival, then of its second, and so on; −1 where it has none."""
    left = np.arange(len(rows))
    while left.size:
        positions = np.full(n_sets, -1)
        positions[rows[left]] = left
        yield positions
        left = np.setdiff1d(left, positions)


class Profile:
    """q = 2Δ(−log L) with some parameters held and the others at their global minimum. It remembers what it found."""

    def __init__(self, solution: Solution, minima: Array, held: Array, *, local: bool) -> None:
        self._solution, self._minima, self._held, self._local = solution, minima[:6], held, local
        self._known = np.empty((0, minima.shape[1]))
        self._known_q = np.empty(0)
        self._places: dict[bytes, int] = {}

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The profiled points and q at `values`, (points, held parameters)."""
        new = np.array([row for row in np.unique(values, axis=0) if row.tobytes() not in self._places])
        if len(new):
            if self._local:
                points, q = follow_branches(self._solution, np.zeros(len(new), dtype=int), self._held, new)
            else:
                points, q = self._search(new)
            self._places |= {row.tobytes(): len(self._known) + place for place, row in enumerate(new)}
            self._known, self._known_q = np.r_[self._known, points], np.r_[self._known_q, q]
        places = [self._places[row.tobytes()] for row in values]
        return self._known[places], self._known_q[places]

    def _descend(self, starts: Array, values: Array) -> tuple[Array, Array]:
        """The best of the descents from (points, starts, parameters)."""
        likelihood = self._solution.likelihood
        starts = starts.copy()
        starts[:, :, self._held] = values[:, None, :]
        flat = starts.reshape(-1, starts.shape[2])
        found = descend(likelihood, self._solution.data, flat, np.zeros(len(flat), dtype=int), held=self._held)
        best = best_of_each(
            found.nll, found.params, np.repeat(np.arange(len(values)), starts.shape[1]), likelihood.domain
        )
        return found.params[best], 2 * (found.nll[best] - self._solution.nll[0])

    def _search(self, values: Array) -> tuple[Array, Array]:
        likelihood, held = self._solution.likelihood, self._held
        others = likelihood.domain.fixing(dict.fromkeys(held, 0.0))
        starts = np.repeat(self._minima[None], len(values), axis=0)
        if not others.free.size:
            return self._descend(starts[:, :1], values)
        if len(self._known):
            starts = np.concatenate([starts, self._known[self._nearest(values, self._known[:, held], 2)]], axis=1)
        if others.free_couplings.size:
            candidates = np.repeat(scattered(others, _CANDIDATES)[None], len(values), axis=0)
            candidates[:, :, held] = values[:, None, :]
            table = likelihood.table(candidates.reshape(-1, candidates.shape[2]), self._solution.data, exact=False)
            promising = np.argsort(table.reshape(len(values), -1), axis=1)[:, :2, None]
            starts = np.concatenate([starts, np.take_along_axis(candidates, promising, axis=1)], axis=1)
        points, q = self._descend(starts, values)

        # A basin found at one point spreads to its neighbours for as long as it is the lower one.
        neighbours = self._nearest(values, values, 1 + 2 * len(held))[:, 1:]
        changed = np.full(len(values), others.free_couplings.size > 0)
        while (again := np.flatnonzero(changed[neighbours].any(axis=1))).size:
            trial, trial_q = self._descend(points[neighbours[again]], values[again])
            better = trial_q < q[again] - 1e-4
            points[again[better]], q[again[better]] = trial[better], trial_q[better]
            changed = np.isin(np.arange(len(values)), again[better])
        return points, q

    @staticmethod
    def _nearest(values: Array, among: Array, count: int) -> Array:
        """The nearest points by rank along each axis, so that uneven grids look both ways."""
        both = np.r_[values, among]
        ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in both.T])
        distances = np.abs(ranks[: len(values), None] - ranks[len(values) :]).sum(axis=2)
        return np.argsort(distances, axis=1, kind="stable")[:, :count]
