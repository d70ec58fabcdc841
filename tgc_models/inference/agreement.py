"""Whether the fitted model describes the data at all. It looks for blunders, and is no goodness of fit."""

import numpy as np
from scipy import special

from ..core.monomials import Array
from ..likelihood.binning import bin_sums
from ..likelihood.counting import poisson
from ..likelihood.joint import TermData
from ..models.base import Model
from ..models.calibration import CalibrationPart
from ..models.dataset import Dataset
from ..models.unbinned import UnbinnedPart
from ..solvers.estimator import Solution
from .goodness import deviance

#: A correct model is reported less often than this, in each comparison.
_P_VALUE = 1e-5
#: In bins of few events the deviance averages up to this many times its χ² value.
_LOW_COUNT_EXCESS = 1.2
_SLICES, _MOST_COMPARED = 8, 100_000
_REMEDY = (
    "Do not use this result before checking that data and simulation share their selection, energy, units and "
    "conventions, and that no background or systematic is missing."
)


def disagreements(
    model: Model, dataset: Dataset, solution: Solution, covariance: Array, sizes: list[float]
) -> list[str]:
    """`sizes` are the effective sizes of the channels' simulations at the estimate."""
    if dataset.kind != "observed":
        return []
    point, covariance = solution.params[0], np.nan_to_num(covariance, posinf=0.0)
    counts = model._event_counts(dataset._data)[0]
    if model._setup.extended and (notes := _about_counts(model, counts, sizes, point, covariance)):
        return notes
    if (values := model._degrees_of_freedom()) is not None:
        statistic, dof = deviance(solution), values - len(solution.likelihood.domain.free_couplings)
        if dof < 1 or not _is_too_large(statistic, dof):
            return []
        return [f"The model does not describe the data: χ² = {statistic:.0f} for {dof} degrees of freedom. {_REMEDY}"]
    return [
        f"The model does not describe the distribution of the observable in {part.intake.name!r}. {_REMEDY}"
        for part, arrays in zip(model._parts, dataset._data.terms, strict=True)
        if _has_another_shape(part, arrays, point, covariance)
    ]


def _is_too_large(statistic: float, dof: int) -> bool:
    return bool(special.chdtrc(dof, statistic / _LOW_COUNT_EXCESS) < _P_VALUE)


def _differ(counts: Array, means: Array, mc_variances: Array, slopes: Array, covariance: Array) -> bool:
    """Poisson counts against means that are uncertain too: by Monte Carlo errors, and through the parameters."""
    deviances = 2 * np.maximum(poisson(counts, means), 0.0)
    residuals = np.sign(counts - means) * np.sqrt(deviances * means)
    spread = np.diag(means + mc_variances) + slopes.T @ covariance @ slopes
    return _is_too_large(residuals @ np.linalg.solve(spread, residuals), len(counts))


def _about_counts(model: Model, counts: Array, sizes: list[float], point: Array, covariance: Array) -> list[str]:
    notes, steps = [], 1e-4 * model._setup.domain.units
    for part, count, size in zip(model._parts, counts, sizes, strict=True):
        mean = np.array([model._expected(part, point)]) if np.isfinite(count) else np.zeros(1)
        if mean[0] <= 0:
            continue
        slopes = (np.array([[model._expected(part, point + step)] for step in np.diag(steps)]) - mean) / steps[:, None]
        mc_variance = mean**2 / max(size, 1.0)
        if _differ(np.array([count]), mean, mc_variance, slopes, covariance):
            notes.append(
                f"{part.intake.name!r} has {count:,.0f} events, but the fit expects {mean[0]:,.1f}. Do not use this "
                "result before checking the luminosity (in pb⁻¹), the backgrounds, and that data and simulation share "
                "their selection and final states. With extended=False the number does not count."
            )
    return notes


def _has_another_shape(part: CalibrationPart | UnbinnedPart, arrays: TermData, point: Array, covariance: Array) -> bool:
    """Compare histograms of each linear coefficient of the observable, in slices of equal simulated weight."""
    events, weights, mixture = arrays[0][0], arrays[1][0], part.mixture
    if not weights.any():
        return False
    basis, jacobian = mixture.basis(point[None])[0], mixture.basis_jacobian(point[None])[0]
    samples = [each.thinned(_MOST_COMPARED) for each in part.samples]
    own_weights = [each.weights @ terms for each, terms in zip(samples, basis.reshape(len(samples), -1), strict=True)]
    levels, squares = np.arange(1, _SLICES) / _SLICES, np.concatenate(own_weights) ** 2
    for column in range(1, 1 + mixture.n_couplings):
        # Rounded, so that data and simulation with the same discrete value fall into the same slice.
        values = [each.polynomials[:, column].astype(np.float32) for each in samples]
        edges = np.quantile(values[0], levels, weights=np.abs(own_weights[0]) + 1e-300, method="inverted_cdf")
        slices = [np.searchsorted(edges, each) for each in values]
        templates = np.vstack(
            [bin_sums(index, _SLICES, each.weights).T for each, index in zip(samples, slices, strict=True)]
        )
        means, slopes = basis @ templates, jacobian @ templates
        variances = np.bincount(np.concatenate(slices), squares, _SLICES)
        counts = np.bincount(np.searchsorted(edges, events[:, column].astype(np.float32)), weights, _SLICES)
        if (used := means > 0).sum() > 1:
            scale = counts[used].sum() / means[used].sum()
            if scale and _differ(
                counts[used], means[used] * scale, variances[used] * scale**2, slopes[:, used] * scale, covariance
            ):
                return True
    return False
