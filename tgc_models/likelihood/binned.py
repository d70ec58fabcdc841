"""The binned likelihood of one channel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..core.archive import Saveable
from ..core.errors import TGCError
from ..core.monomials import Array, monomial_gradients, monomials
from ..core.quadratic import Quadratic, finite_array
from .backend import NUMPY, PENALTY, TINY, Backend, transpose
from .counting import bin_nll
from .joint import Derivatives, TermData, chunks
from .mixture import Mixture

MC_ERROR_MODES = ("integrated", "profiled", "off")
_STEP = 1e-4
_MOST_REMEMBERED = 2_000_000


@dataclass(frozen=True, eq=False)
class BinnedTerm(Saveable):
    """Its data are `(counts,)`. `templates` is (samples, bins, terms), in events.

    `covariance` is Σ w wᵀ of the nominal samples in each bin, (bins, terms, terms). Nuisances, and the scaling of a
    shape-only fit to the observed total, leave the relative error of a bin as it is.
    """

    templates: Array
    covariance: Array | None
    mixture: Mixture
    mc_errors: str
    extended: bool

    @cached_property
    def flat_templates(self) -> Array:
        """(samples × terms, bins)."""
        return transpose(self.templates).reshape(-1, self.templates.shape[1])

    @cached_property
    def nominal(self) -> Array:
        """(bins, terms), with every nuisance at zero."""
        return np.tensordot(self.mixture.nominal, self.templates, 1)

    @property
    def rough(self) -> BinnedTerm:
        """The term with its Monte Carlo errors profiled, if they were integrated."""
        return replace(self, mc_errors="profiled") if self.mc_errors == "integrated" else self

    def expected(self, params: Any, xp: Backend = NUMPY) -> Any:
        """(rows, bins)."""
        return xp.matmul(self.mixture.basis(params, xp), self.flat_templates)

    def _variance_parts(self, couplings: Any, xp: Backend) -> tuple[Any, Any, Any]:
        """The nominal mean, the covariance applied to the terms, and the relative variance."""
        assert self.covariance is not None
        terms = monomials(couplings, xp)
        n_bins, n_terms = self.nominal.shape
        applied = xp.reshape(xp.matmul(terms, self.covariance.reshape(-1, n_terms).T), (-1, n_bins, n_terms))
        mean = xp.matmul(terms, self.nominal.T)
        mean = xp.where(mean > TINY, mean, 1.0)
        return mean, applied, xp.matmul(applied, terms[:, :, None])[:, :, 0] / mean**2

    def relative_variance(self, params: Any, xp: Backend = NUMPY) -> Any:
        if self.mc_errors == "off":
            return 0.0
        return self._variance_parts(params[:, : self.mixture.n_couplings], xp)[2]

    def variance(self, point: Array) -> Array:
        """The Monte Carlo variance of each bin at one point, whether or not the likelihood uses it."""
        if self.covariance is None:
            return np.zeros(len(self.nominal))
        terms = monomials(point[: self.mixture.n_couplings])
        nominal = self.nominal @ terms
        ratio = np.divide(self.expected(point[None])[0], nominal, out=np.ones(len(nominal)), where=nominal > TINY)
        return self.covariance @ terms @ terms * ratio**2

    def slope_noise(self, point: Array) -> Array:
        """The Monte Carlo variance of each bin's derivatives, given its mean: (couplings, bins)."""
        couplings = point[: self.mixture.n_couplings]
        if self.covariance is None:
            return np.zeros((len(couplings), len(self.nominal)))
        terms, gradients = monomials(couplings), monomial_gradients(couplings)
        relative = gradients @ self.nominal.T / np.maximum(self.nominal @ terms, TINY)
        directions = gradients - relative.T[:, :, None] * terms
        return (directions @ self.covariance * directions).sum(axis=2).T

    def scale(self, expected: Any, counts: Any, xp: Backend = NUMPY) -> Any:
        """What brings the expectation to the observed total in a shape-only fit."""
        if self.extended:
            return 1.0
        total = xp.maximum(xp.abs(xp.sum(expected, axis=-1, keepdims=True)), TINY)
        return xp.sum(counts, axis=-1, keepdims=True) / total

    def nll(self, params: Any, data: tuple[Any, ...], xp: Backend = NUMPY) -> Any:
        (counts,) = data
        expected = self.expected(params, xp)
        mean = expected * self.scale(expected, counts, xp)
        return xp.sum(bin_nll(counts, mean, self.relative_variance(params, xp), self.mc_errors, xp), axis=-1)

    def mean_and_jacobian(self, params: Array, counts: Array) -> tuple[Array, Array, Any]:
        """The means (rows, bins), their derivatives (rows, parameters, bins), and the shape-only scale."""
        expected = self.expected(params)
        slopes = self.mixture.basis_jacobian(params)
        jacobian = (slopes.reshape(-1, slopes.shape[-1]) @ self.flat_templates).reshape(*params.shape, -1)
        scale = self.scale(expected, counts)
        if not self.extended:
            shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), TINY)
            jacobian = (jacobian - jacobian.sum(axis=2, keepdims=True) * shares[:, None, :]) * scale[:, None]
        return expected * scale, jacobian, scale

    def derivatives(self, params: Array, data: TermData) -> Derivatives:
        # Each bin's own slopes are differences of `bin_nll`, so no treatment of MC errors is written twice.
        (counts,) = data
        k = self.mixture.n_couplings
        mean, jacobian, scale = self.mean_and_jacobian(params, counts)
        allowed, positive = mean > TINY, np.maximum(mean, 2 * TINY)
        nominal, applied, relative = (
            (0, 0, 0.0) if self.mc_errors == "off" else self._variance_parts(params[:, :k], NUMPY)
        )
        above, below = (bin_nll(counts, positive * (1 + h), relative, self.mc_errors) for h in (_STEP, -_STEP))
        empty = (counts == 0) & (mean >= -TINY)
        by_mean = np.where(allowed, (above - below) / (2 * _STEP * positive), np.where(empty, 1.0, -PENALTY))
        gradient = (jacobian @ by_mean[:, :, None])[:, :, 0]
        if self.mc_errors != "off":
            step = _STEP * relative + TINY
            wider = bin_nll(counts, positive * (1 + _STEP), relative + step, self.mc_errors)
            by_variance = np.where(allowed, (wider - above) / step, 0.0)
            pull = ((by_variance / nominal**2)[:, None, :] @ applied)[:, 0] - (
                by_variance * relative / nominal
            ) @ self.nominal
            gradient[:, :k] += 2 * (monomial_gradients(params[:, :k]) @ pull[:, :, None])[:, :, 0]
        stiffness = np.where(allowed, counts / positive**2 / (1 + relative * counts), 0.0)
        hessian = (jacobian * stiffness[:, None, :]) @ transpose(jacobian)
        return gradient, hessian + self.mixture.basis_curvature(params, (by_mean * scale) @ self.flat_templates.T)

    @property
    def has_exact_table(self) -> bool:
        return self.extended or self.mc_errors == "off"

    def table(self, grid: Array, data: TermData, exact: bool) -> Array:
        (counts,) = data
        pieces = chunks(len(grid), self.nominal.size)
        expected = self.expected(grid)
        if exact and self.mc_errors != "off":
            relative = np.concatenate([self.relative_variance(grid[piece]) for piece in pieces])
            return self._table_by_count(grid, expected, relative, counts)
        # Without MC errors −log L is linear in the counts, up to a constant for each data set.
        shares = expected * self.scale(expected, np.ones((1, 1)))
        if_empty = bin_nll(np.zeros(1), shares, 0.0, "off")
        per_event = bin_nll(np.ones(1), shares, 0.0, "off") - if_empty
        table = counts @ per_event.T + if_empty.sum(axis=1)
        if exact:
            anchor = np.argmin(table, axis=1)
            table += (self.nll(grid[anchor], data) - table[np.arange(len(table)), anchor])[:, None]
        return table

    @cached_property
    def _known_rows(self) -> dict[tuple[bytes, float, int], Array]:
        return {}

    def _table_by_count(self, grid: Array, expected: Array, relative: Array, counts: Array) -> Array:
        """Evaluate each (bin, count) that occurs once, however many data sets share it, and add up by rows."""
        n_bins = counts.shape[1]
        occupied = sparse.csr_array(counts)
        values, value_index = np.unique(occupied.data, return_inverse=True)
        pairs, pair_index = np.unique(value_index * n_bins + occupied.indices, return_inverse=True)
        if_empty = bin_nll(np.zeros(1), expected, relative, self.mc_errors).T
        which, bins = np.divmod(pairs, n_bins)
        # Every batch of a study meets much the same pairs, whose integrals are the bulk of the work.
        if len(self._known_rows) * len(grid) > _MOST_REMEMBERED:
            self._known_rows.clear()
        grid_key = grid.tobytes()
        keys = [(grid_key, *pair) for pair in zip(values[which].tolist(), bins.tolist(), strict=True)]
        rows = [self._known_rows.get(key) for key in keys]
        missing = np.array([place for place, row in enumerate(rows) if row is None], dtype=int)
        for new in (missing[piece] for piece in chunks(len(missing), 64 * len(grid))):
            full = bin_nll(values[which[new], None], expected.T[bins[new]], relative.T[bins[new]], self.mc_errors)
            for place, row in zip(new, full - if_empty[bins[new]], strict=True):
                rows[place] = row
                if len(grid) > 1:
                    self._known_rows[keys[place]] = row
        excess = np.array(rows).reshape(len(pairs), len(grid))
        picks = sparse.csr_array((np.ones(occupied.nnz), pair_index, occupied.indptr), shape=(len(counts), len(pairs)))
        return picks @ excess + if_empty.sum(axis=0)

    def cost(self, data: TermData) -> int:
        n_params = self.mixture.n_couplings + len(self.mixture.log_rates)
        return self.nominal.size + n_params * sum(self.flat_templates.shape) + 16 * len(self.nominal)


def checked_bin_covariance(name: str, covariance: ArrayLike, yields: Quadratic) -> Array:
    """The user's Σ w wᵀ of each bin, as (bins, terms, terms)."""
    matrices, n_terms = finite_array("The covariance", covariance), len(yields.terms)
    if matrices.shape != (wanted := (*yields.shape, n_terms, n_terms)):
        raise TGCError(f"The covariance of {name!r} must have the shape {wanted}, not {matrices.shape}.")
    matrices = matrices.reshape(-1, n_terms, n_terms)
    eigenvalues = np.linalg.eigvalsh(matrices)
    if (bad := np.flatnonzero(eigenvalues[:, 0] < -1e-9 * np.abs(eigenvalues[:, -1]))).size:
        raise TGCError(f"The covariance of bin {bad[0]} of {name!r} is not positive. It must be Σ w wᵀ.")
    return matrices
