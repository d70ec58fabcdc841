"""Newton's method within bounds, for many starting points at once."""

from dataclasses import dataclass

import numpy as np

from ..core.monomials import Array
from ..likelihood.backend import PENALTY, transpose
from ..likelihood.joint import Data, Likelihood

_MOST_STEPS = 200
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class Descent:
    params: Array
    nll: Array
    converged: Array


def descend(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    rows: Array,
    *,
    held: Array | None = None,
    tolerance: float = 1e-9,
) -> Descent:
    """The local minimum from each start, for data set `rows[i]`. Parameters in `held` keep their starting values.

    A descent has converged once it expects to gain less than `tolerance`, or when no step lowers it any more.
    """
    domain = likelihood.domain
    params = np.clip(starts, domain.lower, domain.upper)
    nll = likelihood.nll(params, data, rows)
    movable = domain.lower < domain.upper
    if held is not None:
        movable[held] = False
    active = np.arange(len(params) if movable.any() else 0)
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        here = params[active]
        gradient, hessian = likelihood.derivatives(here, data, rows[active])
        pressed = ((here <= domain.lower) & (gradient > 0)) | ((here >= domain.upper) & (gradient < 0))
        step, gain = _newton_step(gradient, hessian, movable & ~pressed, np.hypot(domain.units, here))
        trying = np.flatnonzero(gain > tolerance)
        moved = np.zeros(len(active), dtype=bool)
        for halving in range(_MOST_HALVINGS):
            trial = np.clip(here[trying] + step[trying] * 0.5**halving, domain.lower, domain.upper)
            values = likelihood.nll(trial, data, rows[active[trying]])
            drop = nll[active[trying]] - values
            better = drop > 0
            params[active[trying[better]]], nll[active[trying[better]]] = trial[better], values[better]
            moved[trying[drop > tolerance / 100]] = True
            trying = trying[~better & (gain[trying] * 0.5**halving > tolerance / 100)]
            if not trying.size:
                break
        active = active[moved]
    converged = nll < PENALTY / 2
    converged[active] = False
    return Descent(params, nll, converged)


def _newton_step(gradient: Array, hessian: Array, free: Array, reach: Array) -> tuple[Array, Array]:
    """A step downhill of at most `reach`, and the gain it expects. Saddles are left along their steepest fall."""
    size = np.sqrt(np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), 1e-6 / reach**2))
    scale = free / size
    curvatures, axes = np.linalg.eigh(
        hessian * scale[:, :, None] * scale[:, None, :] + np.eye(free.shape[1]) * ~free[:, None]
    )
    slopes = (transpose(axes) @ (gradient * scale)[:, :, None])[:, :, 0]
    along = -slopes / np.maximum(np.abs(curvatures), 1e-9)
    falling = curvatures < -1e-6
    along = np.where(falling, np.where(slopes > 0, -1, 1) * np.maximum(np.abs(along), 0.1), along)
    step = (axes @ along[:, :, None])[:, :, 0] * scale
    shrink = 1 / np.maximum((np.abs(step) / reach).max(axis=1), 1.0)
    gain = (-slopes * along - np.where(falling, curvatures * along**2, 0.0)).sum(axis=1) / 2
    return step * shrink[:, None], gain * shrink
