"""The Gaussian likelihood of a calibration fit or a published table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import TGCError
from ..core.monomials import Array, monomials
from ..core.quadratic import finite_array
from .backend import NUMPY, TINY, Backend, central_differences, transpose
from .joint import Derivatives, TermData, chunks
from .mixture import Mixture


def whitening(covariance: Array) -> Array:
    """W with WᵀW the inverse of each covariance matrix; a direction without variance gets no weight."""
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    errors = np.where(errors > 0, errors, 1.0)
    variances, axes = np.linalg.eigh(covariance / errors[..., :, None] / errors[..., None, :])
    weights = np.where(variances > 1e-12, 1 / np.sqrt(np.maximum(variances, 1e-12)), 0.0)
    return weights[..., :, None] * transpose(axes) / errors[..., None, :]


@dataclass(frozen=True, eq=False)
class GaussianTerm:
    """½ |W (observed − mean)|², with the mean summed over channels.

    Its data are `(observed, W, counts, curves_1, multipliers_1, curves_2, ...)`. A channel's `curves`, (rows,
    samples, 1 + values, terms), hold its expected count and then its share of each value; each sample's are
    multiplied by the polynomial in `multipliers`, (rows, samples, terms). Unless `extended`, each channel is scaled
    to its observed count. `steps` are those of the numerical derivatives.
    """

    mixtures: tuple[Mixture, ...]
    extended: bool
    steps: Array

    def mean(self, params: Any, data: tuple[Any, ...], xp: Backend = NUMPY) -> Any:
        k = self.mixtures[0].n_couplings
        terms = monomials(params[:, :k], xp)
        counts, mean = data[2], 0.0
        for index, (mixture, curves, multipliers) in enumerate(zip(self.mixtures, data[3::2], data[4::2], strict=True)):
            factors = mixture.factors(params[:, k:], xp) * xp.einsum("...st,...t->...s", multipliers, terms)
            values = xp.einsum("...sv,...s->...v", xp.einsum("...svt,...t->...sv", curves, terms), factors)
            scale = 1.0 if self.extended else counts[:, index, None] / xp.maximum(values[:, :1], TINY)
            mean = mean + values[:, 1:] * scale
        return mean

    def residuals(self, params: Any, data: tuple[Any, ...], xp: Backend = NUMPY) -> Any:
        return xp.einsum("...uv,...v->...u", data[1], self.mean(params, data, xp) - data[0])

    def nll(self, params: Any, data: tuple[Any, ...], xp: Backend = NUMPY) -> Any:
        return xp.sum(self.residuals(params, data, xp) ** 2, axis=-1) / 2

    def derivatives(self, params: Array, data: TermData) -> Derivatives:
        residuals = self.residuals(params, data)[:, :, None]
        slopes, bends = central_differences(lambda shifted: self.residuals(shifted, data), params, self.steps)
        return (slopes @ residuals)[:, :, 0], slopes @ transpose(slopes) + (bends @ residuals) * np.eye(len(self.steps))

    def table(self, grid: Array, data: TermData, exact: bool) -> Array:
        table = np.empty((len(data[0]), len(grid)))
        if all(len(array) == 1 for array in data[1:]):
            means, observed = self.mean(grid, data) @ data[1][0].T, data[0] @ data[1][0].T
            for rows in chunks(len(table), means.size):
                table[rows] = ((observed[rows, None, :] - means) ** 2).sum(axis=2) / 2
        else:
            for column, point in enumerate(grid):
                table[:, column] = self.nll(point[None, :], data)
        return table

    def cost(self, data: TermData) -> int:
        return sum(array[0].size for array in data) + 2 * len(self.steps) * data[0].shape[1]


def fixed_prediction(coefficients: Array, covariance: Array) -> TermData:
    """The data of a `GaussianTerm`, after `observed`, for one polynomial per value and a known covariance."""
    one = np.eye(1, coefficients.shape[1])
    return whitening(covariance)[None], np.ones((1, 1)), np.concatenate([one, coefficients])[None, None], one[None]


def checked_covariance(size: int, covariance: ArrayLike | None, errors: ArrayLike | None = None) -> Array:
    """The covariance of `size` values, given as a matrix or as uncorrelated errors."""
    if (covariance is None) == (errors is None):
        raise TGCError("Give the uncertainties of the values either as covariance= or as errors=.")
    if errors is not None:
        sizes = finite_array("errors", errors)
        if sizes.shape != (size,) or (sizes <= 0).any():
            raise TGCError(f"errors must be {size} numbers greater than zero, one for each value.")
        return np.diag(sizes**2)
    matrix = finite_array("The covariance", covariance)  # type: ignore[arg-type]
    if matrix.shape != (size, size):
        raise TGCError(f"The covariance must be {size} × {size}, not {matrix.shape}. For plain errors, use errors=.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise TGCError("The covariance is not symmetric. Fill in both of its triangles.")
    if (np.diag(matrix) <= 0).any() or np.linalg.eigvalsh(matrix / scale)[0] < 1e-11:
        raise TGCError("The covariance is not positive definite. If the values add up to a known sum, leave one out.")
    return matrix
