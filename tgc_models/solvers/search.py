"""The search for every minimum: a table over the couplings shows the basins, and Newton's method descends them."""

import numpy as np
from scipy import ndimage

from ..core.monomials import Array
from ..likelihood.joint import Data, Domain, Likelihood, chunks
from .newton import Descent, descend

_POINTS_PER_AXIS = {1: None, 2: 33, 3: 13}
_SCATTERED_POINTS = 1024
#: Minima this close in −log L are equally good, and the one nearest to zero is taken.
TIE = 1e-6


def line(domain: Domain, index: int, size: int | None = None) -> Array:
    """Points along one coupling's axis, with the other parameters at the origin."""
    axis = domain.axis(index, size)
    grid = np.tile(domain.origin, (len(axis), 1))
    grid[:, index] = axis
    return grid


def scattered(domain: Domain, size: int) -> Array:
    """Evenly scattered points over the free couplings, at all distances from the origin."""
    free = domain.free_couplings
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (len(free) + 2))
    # An additive recurrence on powers of a generalised golden ratio fills a cube of any dimension evenly.
    cube = (0.5 + np.arange(1, size + 1)[:, None] * root ** -np.arange(1.0, len(free) + 2)) % 1
    points = np.tile(domain.origin, (size, 1))
    for column, index in enumerate(free):
        low, high = domain.stretched(index)
        centre = np.clip(0.0, low, high)
        stretched = centre + (low + (high - low) * cube[:, column] - centre) * np.sqrt(cube[:, -1])
        points[:, index] = domain.scales[index] * np.sinh(stretched)
    return points


def _basins(likelihood: Likelihood, data: Data, most: int) -> tuple[Array, Array]:
    """Up to `most` promising grid points for each data set, and the data set of each."""
    domain, free = likelihood.domain, likelihood.domain.free_couplings
    shape: tuple[int, ...] = ()
    if len(free) in _POINTS_PER_AXIS:
        mesh = np.meshgrid(*(domain.axis(index, _POINTS_PER_AXIS[len(free)]) for index in free), indexing="ij")
        shape, grid = mesh[0].shape, np.tile(domain.origin, (mesh[0].size, 1))
        grid[:, free] = np.column_stack([values.ravel() for values in mesh])
    else:
        grid = scattered(domain, _SCATTERED_POINTS)
    points, rows = [], []
    for piece in chunks(len(data), len(grid)):
        table = likelihood.table(grid, data.take(piece), exact=False)
        if shape:
            # Neighbours along the axes only: a narrow diagonal valley then offers several starts.
            cross = ndimage.generate_binary_structure(len(shape), 1)[None]
            lowest = ndimage.minimum_filter(table.reshape(-1, *shape), footprint=cross, mode="nearest")
            table = np.where(table <= lowest.reshape(table.shape), table, np.inf)
        best = np.argpartition(table, most, axis=1)[:, :most]
        row, rank = np.nonzero(np.isfinite(np.take_along_axis(table, best, axis=1)))
        points.append(grid[best[row, rank]])
        rows.append(row + piece.start)
    return np.concatenate(points), np.concatenate(rows)


def find_minima(
    likelihood: Likelihood, data: Data, *, thorough: bool, hints: Array | None = None
) -> tuple[Descent, Array]:
    """Local minima from many starts, and the data set of each. The same minimum may come several times.

    `hints` is one more start for each data set.
    """
    domain = likelihood.domain
    n_free, n_sets = len(domain.free_couplings), len(data)
    shared = [domain.origin[None]]
    starts, rows = np.empty((0, len(domain.lower))), np.empty(0, dtype=int)
    if n_free:
        starts, rows = _basins(likelihood, data, 24 if thorough else 2 + n_free if n_free <= 3 else 4)
        # The table holds the nuisances still, so it can miss a basin that only they open.
        if thorough or len(domain.free) > n_free:
            shared.append(scattered(domain, 8 * min(n_free, 4) if thorough else 3))
    common = np.concatenate(shared)
    starts = np.concatenate([starts, np.repeat(common, n_sets, axis=0)])
    rows = np.concatenate([rows, np.tile(np.arange(n_sets), len(common))])
    starts[:, domain.n_couplings :] = data.constraints[rows]
    if hints is not None:
        starts, rows = np.concatenate([starts, hints]), np.concatenate([rows, np.arange(n_sets)])
    if not thorough and (rough := likelihood.rough()) is not None:
        # Most starts end in one basin, so only the distinct ends get the costly likelihood.
        found = descend(rough, data, starts, rows, tolerance=1e-5)
        order = np.argsort(found.nll)
        starts, rows = without_repeats(found.params[order], rows[order], domain)
    return descend(likelihood, data, starts, rows, tolerance=1e-11 if thorough else 1e-7), rows


def without_repeats(points: Array, rows: Array, domain: Domain) -> tuple[Array, Array]:
    """Each data set's points, less those whose couplings are all but equal to an earlier one's."""
    order = np.argsort(rows, kind="stable")
    points, rows = points[order], rows[order]
    repeated = np.zeros(len(rows), dtype=bool)
    for gap in range(1, np.bincount(rows, minlength=1).max()):
        close = (np.abs(points[gap:] - points[:-gap])[:, : domain.n_couplings] < 3e-3 * domain.scales).all(axis=1)
        repeated[gap:] |= close & (rows[gap:] == rows[:-gap])
    return points[~repeated], rows[~repeated]


def best_of_each(values: Array, params: Array, rows: Array, domain: Domain) -> Array:
    """For each data set, the position of its lowest value. Of equals, that nearest to zero, then the positive one."""
    lowest = np.full(rows.max() + 1, np.inf)
    np.minimum.at(lowest, rows, values)
    scaled = params[:, : domain.n_couplings] / domain.scales
    distance = np.linalg.norm(scaled, axis=1) - 0.01 * scaled.sum(axis=1) / domain.n_couplings
    # Copies of one minimum differ by less than this rounding, so the lowest copy wins.
    order = np.lexsort((values, np.round(distance * 500), values > lowest[rows] + TIE, rows))
    return order[np.searchsorted(rows[order], np.arange(len(lowest)))]


def distinct_minima(likelihood: Likelihood, data: Data, found: Descent) -> Descent:
    """The minima of one data set, best first, each once: two are the same if no barrier lies between them."""
    rows = np.zeros(len(found.nll), dtype=int)
    ranked = np.where(found.converged | ~found.converged.any(), found.nll, np.inf)
    kept = [best_of_each(ranked, found.params, rows, likelihood.domain)[0]]
    fractions = np.linspace(0, 1, 9)[1:-1, None, None]
    for candidate in np.argsort(ranked)[: np.count_nonzero(found.converged)]:
        ends = found.params[kept]
        if (np.abs(ends - found.params[candidate]) < 1e-6 * likelihood.domain.units).all(axis=1).any():
            continue
        path = (ends + fractions * (found.params[candidate] - ends)).reshape(-1, ends.shape[1])
        heights = likelihood.nll(path, data, np.zeros(len(path), dtype=int)).reshape(len(fractions), -1).max(axis=0)
        if (heights > np.maximum(found.nll[kept], found.nll[candidate]) + 100 * TIE).all():
            kept.append(candidate)
    return Descent(found.params[kept], found.nll[kept], found.converged[kept])
