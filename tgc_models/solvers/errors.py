"""Errors at a minimum: from the curvature, and from where the profile has risen by one half."""

import numpy as np

from ..core.monomials import Array
from ..likelihood.backend import transpose
from ..likelihood.joint import Data, Likelihood
from .newton import descend
from .roots import bracketed_roots

#: In a Hessian scaled to a unit diagonal, a direction that curves less than this is flat.
_FLAT = 1e-7


def hessians(likelihood: Likelihood, data: Data, params: Array) -> Array:
    """The second derivatives in the free parameters, by differences of the gradient; zero for fixed ones."""
    rows, domain = np.arange(len(params)), likelihood.domain
    rough = np.abs(np.diagonal(likelihood.derivatives(params, data, rows)[1], axis1=1, axis2=2))
    steps = 0.01 / np.sqrt(np.maximum(rough, 100 / domain.units**2))
    result = np.zeros((*params.shape, params.shape[1]))
    for index in domain.free:
        shift = np.eye(params.shape[1])[index] * steps
        above, below = (likelihood.derivatives(params + sign * shift, data, rows)[0] for sign in (1, -1))
        result[:, index, domain.free] = ((above - below) / (2 * steps[:, [index]]))[:, domain.free]
    return (result + transpose(result)) / 2


def invert(matrices: Array) -> tuple[Array, Array]:
    """Pseudo-inverses of curvature matrices, and which parameters have a share in a flat or falling direction."""
    size = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scale = 1 / np.where(size > 0, size, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    curvatures, axes = np.linalg.eigh(matrices * outer)
    curved = curvatures > _FLAT
    inverse = (axes * (curved / np.where(curved, curvatures, 1.0))[..., None, :]) @ transpose(axes) * outer
    return inverse, (axes**2 * ~curved[..., None, :]).sum(axis=-1) > 1e-5


def profile_errors(
    likelihood: Likelihood, data: Data, params: Array, nll: Array, covariance: Array, precision: float
) -> Array:
    """The distances down and up to the nearest rise of the profile by ½, or to the bound: (data sets, couplings, 2)."""
    errors = np.zeros((len(params), likelihood.domain.n_couplings, 2))
    for index in likelihood.domain.free_couplings:
        errors[:, index] = _both_sides(likelihood, data, params, nll, covariance[:, index], index, precision)
    return errors


def _both_sides(
    likelihood: Likelihood, data: Data, params: Array, nll: Array, covariances: Array, index: int, precision: float
) -> Array:
    domain = likelihood.domain
    rows, signs = np.repeat(np.arange(len(params)), 2), np.tile([-1.0, 1.0], len(params))
    centre, variance = params[rows, index], covariances[rows, index]
    room = np.where(signs > 0, domain.upper[index] - centre, centre - domain.lower[index])
    # Short strides, so that a barrier between two basins is not stepped over.
    stride = 0.2 * np.hypot(domain.scales[index], centre)
    first = np.minimum(np.where(variance > 0, np.sqrt(np.abs(variance)), np.inf), stride)
    latest, latest_distance = params[rows], np.zeros(len(rows))
    trend = signs[:, None] * covariances[rows] / np.where(variance > 0, variance, np.inf)[:, None]

    def excess(distance: Array, which: Array) -> Array:
        """√(2Δ) − 1, which is nearly linear in the distance."""
        moved = distance - latest_distance[which]
        starts = latest[which] + trend[which] * moved[:, None]
        starts[:, index] = centre[which] + signs[which] * distance
        found = descend(likelihood, data, starts, rows[which], held=np.array([index]), tolerance=precision / 10)
        far = np.abs(moved) > 0.1 * first[which]
        trend[which[far]] = (found.params - latest[which])[far] / moved[far, None]
        latest[which], latest_distance[which] = found.params, distance
        return np.sqrt(2 * np.clip(found.nll - nll[rows[which]], 0.0, 50.0)) - 1

    inner, at_inner = np.zeros(len(rows)), np.full(len(rows), -1.0)
    outer, at_outer = np.minimum(first, room), np.zeros(len(rows))
    active = np.arange(len(rows))
    while active.size:
        at_outer[active] = excess(outer[active], active)
        active = active[(at_outer[active] < 0) & (outer[active] < room[active])]
        inner[active], at_inner[active] = outer[active], at_outer[active]
        wanted = 1.05 * outer[active] / np.maximum(at_outer[active] + 1, 1e-3)
        farthest = outer[active] + np.maximum(stride[active], 0.2 * outer[active])
        outer[active] = np.minimum(np.minimum(wanted, farthest), room[active])
    at_outer = np.maximum(at_outer, 0.0)  # a side that reached its bound ends there
    return bracketed_roots(excess, (inner, outer), (at_inner, at_outer), precision * outer).reshape(-1, 2)
