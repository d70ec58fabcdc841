"""What the three PDFs share: the TensorFlow backend, and the refusal of what zfit would get wrong for them."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import tensorflow as tf
import zfit
import zfit.z.numpy as znp
from tensorflow_probability.python.internal import special_math

from ..core.errors import TGCError
from ..core.monomials import Array
from ..likelihood.backend import Backend
from .parameters import as_row

TENSORS = Backend(znp, special_math.log_ndtr)
#: `zfit.Data` drops what lies outside its space without a word, so the space has room for everything.
_EVERYTHING = 1e30


def naming(name: str, label: str | None) -> dict[str, str]:
    """zfit wants plain names, and takes any text as a label."""
    return {"name": re.sub(r"\W", "_", name, flags=re.ASCII), "label": label or name}


def open_space(names: Sequence[str]) -> Any:
    return zfit.dimension.combine_spaces(*(zfit.Space(name, -_EVERYTHING, _EVERYTHING) for name in names))


def yield_parameter(params: Mapping[str, Any], expected: Callable[[Any], Any]) -> Any:
    """The expected number of events, under a name that no other parameter has."""
    name = f"yield_{zfit.core.parameter.get_auto_number()}"
    return zfit.ComposedParameter(
        name, lambda values: expected(as_row(list(values))), params=list(params.values()), unpack_params=False
    )


def draw_with_numpy(function: Callable[..., Array], *tensors: Any) -> Any:
    """`function(rng, *arrays)`, in a graph or not, seeded from zfit's generator."""
    seed = zfit.z.random.get_prng().uniform_full_int((2,), dtype=tf.uint32)
    return tf.numpy_function(
        lambda seed, *rest: function(np.random.default_rng(seed), *rest), [seed, *tensors], tf.float64
    )


class NoBoxIntegrals:
    """For a PDF whose space is no box to integrate over."""

    def _refuse(self, what: str) -> NoReturn:
        raise TGCError(
            f"{what} would integrate {type(self).__name__} over the box of its space, which gives a wrong number. "
            "For bins use tgc.BinnedModel; for an Asimov set, model.asimov() or tgc.hypotests.AsymptoticCalculator."
        )

    def to_binned(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse("Binning")

    to_binneddata = to_binned

    def partial_integrate(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse("A projection")

    ext_partial_integrate = partial_numeric_integrate = create_projection_pdf = partial_integrate

    def numeric_integrate(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse("Numeric integration")

    def to_truncated(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._refuse("Truncation")


def composite_under_construction(pdf: Any) -> Any:
    """The sum or product that is being built from `pdf`, if any. zfit has no hook that tells a PDF so."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "__init__" and isinstance(
            owner := frame.f_locals.get("self"), zfit.pdf.SumPDF | zfit.pdf.ProductPDF
        ):
            return owner if any(each is pdf for each in getattr(owner, "pdfs", ())) else None
        frame = frame.f_back
    return None
