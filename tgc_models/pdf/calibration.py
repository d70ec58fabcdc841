"""Correlated Gaussian values whose means are quadratic in the couplings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import zfit
import zfit.z.numpy as znp
from numpy.typing import ArrayLike

from ..core.errors import TGCError
from ..core.quadratic import Quadratic, finite_array
from ..likelihood.gaussian import GaussianTerm, checked_covariance, fixed_prediction
from ..likelihood.joint import TermData
from ..likelihood.mixture import Mixture
from .common import TENSORS, NoBoxIntegrals, naming, open_space
from .parameters import as_row, chosen_from


class CalibrationPDF(NoBoxIntegrals, zfit.pdf.BasePDF):
    """A multivariate Gaussian about calibration curves, or about any prediction. One row of data is one measurement.

    Args:
        params: The zfit parameter of each coupling, by name; couplings left out are zero.
        prediction: One polynomial for each value.
        covariance: The covariance matrix of the values.
        name: Its name, which starts the names of its observables.
        label: Its label in plots.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        prediction: Quadratic,
        covariance: ArrayLike,
        *,
        name: str = "CalibrationPDF",
        label: str | None = None,
    ) -> None:
        if not isinstance(prediction, Quadratic) or len(prediction.shape) != 1:
            raise TGCError("The prediction must be a Quadratic with one polynomial for each value.")
        params = chosen_from(params, prediction.couplings)
        fixed = fixed_prediction(
            prediction.restrict(params).coefficients, checked_covariance(len(prediction), covariance)
        )
        self._set_up(
            params, GaussianTerm((Mixture.plain(len(params)),), True, np.zeros(len(params))), fixed, name, label
        )

    @classmethod
    def _of(cls, params: Mapping[str, Any], term: Any, fixed: TermData, name: str) -> CalibrationPDF:
        pdf = cls.__new__(cls)
        pdf._set_up(dict(params), term, fixed, name, None)
        return pdf

    def _set_up(
        self, params: dict[str, Any], term: GaussianTerm, fixed: TermData, name: str, label: str | None
    ) -> None:
        self._term, self._fixed, self._ordered = term, fixed, params
        sizes = np.linalg.svd(fixed[0][0], compute_uv=False)
        self._log_norm = np.log(sizes[sizes > 0] / np.sqrt(2 * np.pi)).sum()
        space = open_space([f"{name}_value{index}" for index in range(len(sizes))])
        super().__init__(obs=space, params=params, **naming(name, label))

    def data(self, values: ArrayLike) -> Any:
        """The one-row `zfit.Data` of the measured values."""
        row = np.atleast_1d(finite_array("The measured values", values))
        if row.shape != (self.n_obs,):
            raise TGCError(f"This PDF predicts {self.n_obs} values, but the data have shape {row.shape}.")
        return self._wrap((row[None],))

    def copy(self, **changes: Any) -> CalibrationPDF:
        """A PDF of the same prediction and parameters."""
        if set(changes) - {"name"}:
            raise TGCError("A copy of a CalibrationPDF cannot differ from it. Build another.")
        return self._of(self._ordered, self._term, self._fixed, self.name)

    def _wrap(self, arrays: TermData) -> Any:
        return zfit.Data(arrays[0], obs=self.space, name=self.name, guarantee_limits=True)

    @property
    def _row(self) -> Any:
        return as_row(list(self._ordered.values()))

    def _half_chi2(self, data: Any) -> Any:
        return self._term.nll(self._row, (data.value(self.obs), *self._fixed), TENSORS)

    def _nll(self, data: Any) -> Any:
        return znp.sum(self._half_chi2(data) * (1.0 if data.weights is None else data.weights))

    def _check_whole(self, limits: Any) -> None:
        if limits.has_limits and limits != self.space:
            self._refuse("A range within the space")

    @zfit.supports(norm=True)
    def _log_pdf(self, x: Any, norm: Any) -> Any:
        self._check_whole(norm)
        return self._log_norm - self._half_chi2(x)

    def _hook_normalization(self, norm: Any, options: Any) -> Any:
        return self._hook_integrate(norm, norm)

    def _hook_integrate(self, limits: Any, norm: Any, *, options: Any = None) -> Any:
        self._check_whole(limits)
        self._check_whole(norm)
        return znp.ones(1)

    @zfit.supports()
    def _sample(self, n: Any, limits: Any) -> Any:
        self._check_whole(limits)
        noise = zfit.z.random.normal(
            znp.stack([znp.reshape(n, ()), znp.asarray(self.n_obs, n.dtype)]), dtype=znp.float64
        )
        return self._term.mean(self._row, (None, *self._fixed), TENSORS) + znp.matmul(
            noise, np.linalg.pinv(self._fixed[0][0]).T
        )
