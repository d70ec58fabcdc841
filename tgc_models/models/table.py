"""A model for a published table: measured values with a known covariance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.archive import Saveable
from ..core.channel import Channel
from ..core.errors import TGCError
from ..core.monomials import Array, monomial_gradients
from ..core.quadratic import Quadratic, align, finite_array
from ..core.simulation import Simulation
from ..likelihood.gaussian import GaussianTerm, checked_covariance, fixed_prediction
from ..likelihood.joint import Data, Likelihood, TermData
from ..likelihood.mixture import Mixture
from ..likelihood.sampling import GaussianSource
from ..observables.fisher import moment_information
from ..solvers.estimator import Estimator
from . import inputs
from .base import Model
from .bounds import Bounds, choose_domain
from .inputs import Intake, Setup


@dataclass(frozen=True, eq=False)
class TablePart(Saveable):
    intake: Intake
    source: GaussianSource


class TableModel(Model):
    """Gaussian measurements, such as a published differential cross-section. Its data are the measured values.

    Args:
        prediction: One polynomial for each value.
        couplings: The couplings to fit, by default all; the others are zero.
        covariance: The covariance matrix of the values.
        errors: In its place, their uncorrelated errors.
        bounds: ``(low, high)`` by coupling.
        linear: Drop the terms of degree two.
        params: zfit parameters to use, by name, so as to share them with other models.
    """

    def __init__(
        self,
        prediction: Quadratic,
        couplings: Iterable[str] | None = None,
        *,
        covariance: ArrayLike | None = None,
        errors: ArrayLike | None = None,
        bounds: Bounds | None = None,
        linear: bool = False,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(prediction, Quadratic) or len(prediction.shape) != 1:
            raise TGCError("The prediction must be a Quadratic with one polynomial for each value of the table.")
        matrix = checked_covariance(len(prediction), covariance, errors)
        chosen = inputs.chosen_couplings(couplings, [prediction.couplings])
        coefficients = inputs.coefficients_in(prediction, chosen, inputs.flag("linear", linear))
        sizes = np.abs(align(prediction, chosen).coefficients) / np.sqrt(np.diag(matrix))[:, None]
        sizes[:, 0] = np.maximum(sizes[:, 0], 3.0)  # a value near zero, such as an asymmetry, is scaled by its error
        domain = choose_domain(chosen, 0, [sizes], bounds, count=float((sizes[:, 0] ** 2).sum()))
        source = GaussianSource(coefficients, matrix, fixed_prediction(coefficients, matrix))
        part = TablePart(Intake("table", None, 1.0, chosen, chosen, linear), source)
        self._assemble(Setup(chosen, (), domain, True, linear, "off"), [part], params)

    @property
    def prediction(self) -> Quadratic:
        """The predicted values, in the couplings that are fitted."""
        return Quadratic(self.couplings, self._parts[0].source.coefficients)

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the values."""
        return self._parts[0].source.covariance.copy()

    @cached_property
    def _estimator(self) -> Estimator:
        domain = self._setup.domain
        term = GaussianTerm((Mixture.plain(len(self.couplings)),), True, 1e-4 * domain.units)
        return Estimator(Likelihood((term,), domain))

    def _project(self, part: TablePart, data: Any) -> TermData:
        values = finite_array("The measured values", data)
        if values.shape != (len(self.prediction),):
            raise TGCError(f"The model predicts {len(self.prediction)} values, but the data have shape {values.shape}.")
        return values[None], *part.source.fixed

    def _expected(self, part: TablePart, point: Array) -> float:
        raise TGCError("A table has no events. Its predicted values are model.prediction.at(...).")

    def _event_counts(self, data: Data) -> Array:
        return np.full((len(data), 1), np.nan)

    def _degrees_of_freedom(self) -> int:
        return len(self.prediction)

    def _projection(self, part: TablePart) -> Any:
        return part.source

    def _asimov(self, truth: Array) -> Data:
        values = self.prediction.at(dict(zip(self.couplings, truth, strict=True)))
        return Data((self._project(self._parts[0], values),), np.zeros((1, 0)))

    def _own_source(self, part: TablePart, truth: Array, total: float | None) -> GaussianSource:
        return part.source

    def _pool_source(
        self, part: TablePart, pool: Simulation | Channel, truth: Array, total: float | None
    ) -> GaussianSource:
        raise TGCError("Toys of a table are drawn from its covariance, not from events. Leave out pool.")

    def _information(self, point: Array) -> Array:
        return moment_information(monomial_gradients(point) @ self.prediction.coefficients.T, self.covariance)

    def _pdf(self, part: TablePart) -> Any:
        from ..pdf.calibration import CalibrationPDF

        return CalibrationPDF._of(self.params, self._estimator.likelihood.terms[0], part.source.fixed, "table")
