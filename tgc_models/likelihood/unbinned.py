"""The unbinned likelihood of one channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.archive import Saveable
from ..core.monomials import Array
from .backend import NUMPY, PENALTY, TINY, Backend, forbid, transpose
from .joint import Derivatives, TermData, chunks
from .mixture import Mixture

#: Below this share of the statistical variance, which is 1% of an error, the MC variance is neglected.
NEGLIGIBLE_MC_VARIANCE = 0.02


def per_event(events: Any, vectors: Any, xp: Backend = NUMPY) -> Any:
    """The product of each event (rows or 1, events, n) with its row's vector (rows, n), as (rows, events)."""
    if events.shape[0] == 1:
        return xp.matmul(vectors, xp.transpose(events[0]))
    return xp.matmul(events, vectors[:, :, None])[:, :, 0]


def event_sum(events: Array, weights: Array) -> Array:
    """Σ weight × event, as (rows, n)."""
    return weights @ events[0] if len(events) == 1 else (weights[:, None, :] @ events)[:, 0]


def one_data_set(polynomials: Array) -> tuple[Array, Array]:
    """Events and unit weights as a batch of one. No events become one weightless row."""
    if not len(polynomials):
        return np.eye(1, polynomials.shape[1])[None], np.zeros((1, 1))
    return polynomials[None], np.ones((1, len(polynomials)))


@dataclass(frozen=True, eq=False)
class UnbinnedTerm(Saveable):
    """ν − Σ log ρ if extended, and N log ν − Σ log ρ if not.

    Its data are `(events, weights)`. An event holds the flattened (samples, terms) coefficients of its density ρ,
    relative to the signal's at zero couplings; `totals` holds those of the expected count ν. `mc_variance` is the
    Monte Carlo variance of an estimate over its statistical variance, per observed event.
    """

    totals: Array
    mixture: Mixture
    extended: bool
    mc_variance: float = 0.0

    def expected(self, params: Any, xp: Backend = NUMPY) -> Any:
        return xp.sum(self.mixture.basis(params, xp) * self.totals, axis=-1)

    def dilution(self, count: Any, xp: Backend = NUMPY) -> Any:
        """The factor on −log L that widens the errors by the Monte Carlo error of ν."""
        share = self.mc_variance * count
        return 1 / (1 + xp.where(share > NEGLIGIBLE_MC_VARIANCE, share, 0.0))

    def _from_densities(self, densities: Any, weights: Any, expected: Any, xp: Backend) -> Any:
        count = xp.sum(weights, axis=-1)
        rate = expected if self.extended else count * xp.log(xp.maximum(expected, TINY) / self.totals[0])
        shape = xp.sum(weights * xp.log(xp.maximum(densities, TINY)), axis=-1)
        lowest = xp.min(xp.concatenate([densities, (expected + 0 * count)[..., None]], axis=-1), axis=-1)
        return (rate - shape) * self.dilution(count, xp) + forbid(lowest, count > 0, xp)

    def nll(self, params: Any, data: tuple[Any, ...], xp: Backend = NUMPY) -> Any:
        events, weights = data
        densities = per_event(events, self.mixture.basis(params, xp), xp)
        return self._from_densities(densities, weights, self.expected(params, xp), xp)

    def derivatives(self, params: Array, data: TermData) -> Derivatives:
        events, weights = data
        slopes = self.mixture.basis_jacobian(params)
        densities = per_event(events, self.mixture.basis(params))
        inverse = np.where(densities > TINY, 1 / np.maximum(densities, TINY), 0.0)
        scores = slopes @ transpose(events) * inverse[:, None, :]
        hessian = (scores * weights[:, None, :]) @ transpose(scores)
        count = weights.sum(axis=1)
        rate_factor = np.ones(len(params))
        if not self.extended:
            expected = np.maximum(self.expected(params), TINY)
            rate_factor, rate_scores = count / expected, slopes @ self.totals / expected[:, None]
            hessian -= count[:, None, None] * rate_scores[:, :, None] * rate_scores[:, None, :]
        pull = rate_factor[:, None] * self.totals - event_sum(events, weights * inverse + PENALTY * (densities <= 0))
        dilution = self.dilution(count)[:, None]
        hessian += self.mixture.basis_curvature(params, pull)
        return (slopes @ pull[:, :, None])[:, :, 0] * dilution, hessian * dilution[:, :, None]

    def table(self, grid: Array, data: TermData, exact: bool) -> Array:
        events, weights = data
        basis, expected = self.mixture.basis(grid), self.expected(grid)
        table = np.empty((len(events), len(grid)))
        for points in chunks(len(grid), 8 * events.shape[1]):
            for rows in chunks(len(events), 8 * events.shape[1] * len(basis[points])):
                densities = basis[points] @ transpose(events[rows])
                table[rows, points] = self._from_densities(densities, weights[rows, None, :], expected[points], NUMPY)
        return table

    def cost(self, data: TermData) -> int:
        n_params = self.mixture.n_couplings + len(self.mixture.log_rates)
        return (data[0].shape[1] + n_params) * (len(self.totals) + 2 * n_params)
