"""The loss of our PDFs, to which any zfit loss can be added."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import zfit
import zfit.z.numpy as znp
from zfit.core.constraint import BaseConstraint
from zfit.core.loss import BaseLoss
from zfit.util.checks import NONE

from ..core.errors import TGCError
from .binned import BinnedProjectionPDF
from .calibration import CalibrationPDF
from .parameters import UnitConstraint
from .unbinned import QuadraticPDF

_OURS = (QuadraticPDF, BinnedProjectionPDF, CalibrationPDF)


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _distinct(constraints: Sequence[Any]) -> list[Any]:
    def identity(constraint: Any) -> int:
        return id(constraint.params["param_0"]) if isinstance(constraint, UnitConstraint) else id(constraint)

    return list({identity(constraint): constraint for constraint in constraints}.values())


# zfit refuses to add losses of two types. As a subclass of each, this one is asked first even on the right of `+`.
class NLL(zfit.loss.ExtendedBinnedNLL, zfit.loss.BinnedNLL, zfit.loss.ExtendedUnbinnedNLL, zfit.loss.UnbinnedNLL):
    """−log L of any of the three PDFs, by the formulas of `tgc.fit`: Monte Carlo errors included.

    ``loss + other`` takes any zfit loss or constraint; on the left of the sum, zfit allows only its four NLLs.
    Weights in the data count as multiplicities.

    Args:
        model: A PDF of `tgc.pdf`, or a list of them.
        data: The zfit data of each.
        constraints: zfit constraints.
        options: zfit's options for a loss.
    """

    def __init__(self, model: Any, data: Any, constraints: Any = None, options: Any = None) -> None:
        if not _as_list(model) or not all(isinstance(pdf, _OURS) for pdf in _as_list(model)):
            raise TGCError("NLL takes the PDFs of tgc.pdf. For another PDF, add its own zfit loss: NLL(...) + loss.")
        self._set_up(_as_list(model), _as_list(data), [], _as_list(constraints), options)

    def _set_up(
        self, pdfs: list[Any], data: list[Any], others: list[Any], constraints: list[Any], options: Any
    ) -> None:
        if len(pdfs) != len(data):
            raise TGCError(f"There are {len(pdfs)} PDFs but {len(data)} data sets. Give one for each.")
        self._errordef, self._n_own, self._others = 0.5, len(pdfs), others
        named: dict[str, Any] = {}
        for param in (param for part in (*pdfs, *others, *constraints) for param in part.get_params(floating=None)):
            if named.setdefault(param.name, param) is not param:
                raise TGCError(
                    f"Two different parameters are named {param.name!r}. To share it, build the second model with "
                    "params=first.params; to keep them apart, give it a zfit.Parameter of another name in params=."
                )
        pdfs = pdfs + [pdf for other in others for pdf in other.model]
        data = data + [each for other in others for each in other.data]
        options = {**(options or {}), "subtr_const": False}
        if any(other._options["numgrad"] for other in others):
            options["numgrad"] = True  # a SimpleLoss may be plain NumPy, which TensorFlow cannot differentiate
        BaseLoss.__init__(self, pdfs, data, None, _distinct(constraints), options)

    def _combined(
        self, pdfs: list[Any], data: list[Any], others: list[Any], constraints: list[Any], options: Any
    ) -> NLL:
        loss = NLL.__new__(NLL)
        loss._set_up(pdfs, data, others, constraints, options)
        return loss

    def _shares(self) -> list[slice]:
        """Where each added loss has its PDFs and data."""
        shares, start = [], self._n_own
        for other in self._others:
            shares.append(slice(start, start := start + len(other.model)))
        return shares

    @property
    def is_extended(self) -> bool:
        return any(pdf.is_extended for pdf in self.model)

    @property
    def is_weighted(self) -> bool:
        return any(other.is_weighted for other in self._others)

    def _get_params(self, floating: Any, is_yield: Any, extract_independent: Any, *, autograd: Any = None) -> Any:
        options = {"floating": floating, "extract_independent": extract_independent, "autograd": autograd}
        parts = (*self.model[: self._n_own], *self._others)
        found = [part.get_params(is_yield=is_yield, **options) for part in parts]
        return found[0].union(*found[1:], *(each.get_params(is_yield=False, **options) for each in self.constraints))

    def _loss_func(self, model: Any, data: Any, fit_range: Any, constraints: Any, log_offset: Any) -> Any:
        terms = [pdf._nll(each) for pdf, each in zip(model[: self._n_own], data, strict=False)]
        for other, share in zip(self._others, self._shares(), strict=True):
            value = other._loss_func(
                model=model[share], data=data[share], fit_range=other.fit_range, constraints=[], log_offset=False
            )
            terms.append(value * (0.5 / other.errordef))
        return znp.sum(znp.stack([znp.sum(term) for term in (*terms, *(each.value() for each in constraints))]))

    def __add__(self, other: Any) -> NLL:
        pdfs, data, others = self.model[: self._n_own], self.data[: self._n_own], self._others
        if isinstance(other, NLL):
            pdfs, data = pdfs + other.model[: other._n_own], data + other.data[: other._n_own]
            others, constraints = others + other._others, other.constraints
        elif isinstance(other, BaseLoss):
            others, constraints = [*others, other], other.constraints
        elif isinstance(other, BaseConstraint):
            constraints = [other]
        elif isinstance(other, int) and not other:  # the start of sum()
            return self
        else:
            return NotImplemented
        return self._combined(pdfs, data, others, [*self.constraints, *constraints], self._options)

    def __radd__(self, other: Any) -> NLL:
        return self.__add__(other)

    def create_new(self, model: Any = NONE, data: Any = NONE, constraints: Any = NONE, options: Any = NONE) -> NLL:
        """A loss like this one, with other PDFs, data, constraints or options."""
        pdfs = self.model if model is NONE else _as_list(model)
        data = self.data if data is NONE else _as_list(data)
        if len(pdfs) != len(data) or (self._others and len(pdfs) != len(self.model)):
            raise TGCError(f"This loss has {len(self.model)} PDFs. Give as many PDFs and data sets.")
        others = [
            other.create_new(model=pdfs[share], data=data[share], constraints=[]) if other.model else other
            for other, share in zip(self._others, self._shares(), strict=True)
        ]
        own = self._n_own if others else len(pdfs)
        constraints = self.constraints if constraints is NONE else _as_list(constraints)
        return self._combined(
            pdfs[:own], data[:own], others, constraints, self._options if options is NONE else options
        )
