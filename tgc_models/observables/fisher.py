"""The Fisher information that a summary of the events keeps."""

import numpy as np

from ..core.monomials import Array


def moment_information(slopes: Array, variance: Array) -> Array:
    """D V⁺ Dᵀ, for sums over events whose means have the derivatives D, (parameters, sums), and the covariance V."""
    size = np.sqrt(np.abs(np.diagonal(variance)))
    scale = 1 / np.where(size > 0, size, np.inf)
    inverse = np.linalg.pinv(variance * np.outer(scale, scale), 1e-10, hermitian=True)
    return (slopes * scale) @ inverse @ (slopes * scale).T


def count_information(slopes: Array, variances: Array) -> Array:
    """The same for independent counts."""
    return (slopes / np.where(variances > 0, variances, np.inf)) @ slopes.T


def moments(weights: Array, slopes: Array, summaries: Array, *, extended: bool) -> tuple[Array, Array]:
    """D and V of Σ summaries, from each event's weight and its derivatives, (events, parameters).

    Unless `extended`, the number of events is held fixed.
    """
    if not extended:
        summaries = summaries - weights @ summaries / weights.sum()
    return slopes.T @ summaries, (summaries.T * weights) @ summaries


def profile_out(information: Array, n_couplings: int) -> Array:
    """The information on the couplings, once nuisance parameters with unit Gaussian constraints are profiled."""
    k = n_couplings
    nuisances = information[k:, k:] + np.eye(len(information) - k)
    return information[:k, :k] - information[:k, k:] @ np.linalg.solve(nuisances, information[k:, :k])
