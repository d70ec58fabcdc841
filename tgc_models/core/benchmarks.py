"""Recover the coefficients of quadratics from their values at benchmark points."""

from collections.abc import Sequence

import numpy as np

from .errors import TGCError, listing, warn
from .monomials import Array, monomials, term_names

_SINGULAR = 1e-10
_ILL_CONDITIONED = 1e5
_ROUND_OFF = 1e-12


def solve_coefficients(
    couplings: Sequence[str], points: Array, values: Array, *, linear: bool, tolerance: float
) -> Array:
    """Least-squares coefficients (..., terms) from `values` (..., points), with checks."""
    design = monomials(points)
    scale = np.abs(design).max(axis=0)
    scale[scale == 0] = 1.0
    design = design / scale
    n_linear = len(couplings) + 1
    used = separable_terms(design, n_linear) if linear else list(range(design.shape[1]))
    _check_determined(design[:, used], [term_names(couplings)[term] for term in used], linear)

    # Differences from one benchmark keep a coupling without effect at exactly zero.
    differences = values - values[..., :1]
    solved = differences @ np.linalg.pinv(design[:, used]).T
    size = np.abs(values).max(axis=-1, keepdims=True)
    _check_residual(np.abs(solved @ design[:, used].T - differences) / np.where(size > 0, size, 1.0), tolerance)
    solved[..., 0] += values[..., 0]
    solved[np.abs(solved) < _ROUND_OFF * size] = 0.0

    coefficients = np.zeros((*values.shape[:-1], design.shape[1]))
    kept = n_linear if linear else design.shape[1]
    coefficients[..., :kept] = solved[..., :kept] / scale[:kept]
    return coefficients


def separable_terms(design: Array, n_linear: int) -> list[int]:
    """The linear terms, and each product that the points can tell from them, so that it does not bias them."""
    used = list(range(n_linear))
    basis = np.linalg.qr(design[:, used])[0]
    for term in range(n_linear, design.shape[1]):
        rest = design[:, term] - basis @ (basis.T @ design[:, term])
        if np.linalg.norm(rest) > np.sqrt(_SINGULAR):
            used.append(term)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return used


def _check_determined(design: Array, terms: Sequence[str], linear: bool) -> None:
    _, singular, rows = np.linalg.svd(design, full_matrices=False)
    seen = rows[singular > _SINGULAR * singular[0]]
    undetermined = [term for term, share in zip(terms, (seen**2).sum(axis=0), strict=True) if share < 1 - 1e-9]
    if undetermined:
        remedy = "" if linear else ", or ask for the linear terms alone with linear=True"
        raise TGCError(
            f"The {len(design)} benchmark points leave these terms undetermined: {listing(undetermined)}. "
            f"Add points ({len(terms)} independent ones are needed), choose fewer couplings{remedy}."
        )
    if (condition := singular[0] / singular[-1]) > _ILL_CONDITIONED:
        warn(
            f"The benchmark points are ill-conditioned (condition number {condition:.1e}): rounding in the weights "
            "is magnified by up to that factor. Spread the points further apart."
        )


def _check_residual(relative: Array, tolerance: float) -> None:
    if relative.size and relative.max() > tolerance:
        worst = relative.max(axis=-1)
        warn(
            f"The values are not quadratic in the couplings: {np.count_nonzero(worst > tolerance)} of {worst.size} "
            f"miss the fitted polynomial, with a residual of up to {worst.max():.2g} of their largest value. Check the "
            "benchmark points, and that the couplings enter each amplitude once and leave the widths alone."
        )
