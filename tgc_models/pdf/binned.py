"""Expected counts in bins, quadratic in the couplings."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import zfit
import zfit.z.numpy as znp
from numpy.typing import ArrayLike

from ..core import checks
from ..core.errors import TGCError
from ..core.quadratic import Quadratic, finite_array, term_map
from ..likelihood.binned import MC_ERROR_MODES, BinnedTerm, checked_bin_covariance
from ..likelihood.binning import Grid, Tree, finite_edges
from ..likelihood.joint import TermData
from ..likelihood.mixture import Mixture
from .common import TENSORS, draw_with_numpy, naming, yield_parameter
from .parameters import as_row, chosen_from


def _space(bins: Grid | Tree, name: str) -> Any:
    edges = finite_edges(bins)
    names = [f"{name}_bin"] if len(edges) == 1 else [f"{name}_axis{axis}" for axis in range(len(edges))]
    axes = [zfit.binned.VariableBinning(each, name=label) for each, label in zip(edges, names, strict=True)]
    return zfit.Space(names, binning=axes)


class BinnedProjectionPDF(zfit.pdf.BaseBinnedPDF):
    """The expected count in each bin, as a polynomial in the couplings.

    Its Monte Carlo errors enter `tgc.pdf.NLL`; zfit's own binned losses know nothing of them.

    Args:
        params: The zfit parameter of each coupling, by name; couplings left out are zero.
        yields: One polynomial for each bin, in the shape of the binning.
        obs: A binned `zfit.Space`. By default the bins are numbered.
        covariance: Σ w wᵀ of the simulation in each bin, with the shape (bins..., terms, terms).
        mc_errors: With a covariance, each bin's error is ``"integrated"`` over, ``"profiled"``, or ``"off"``.
        extended: Whether the PDF has the sum of the bins as its yield.
        name: Its name.
        label: Its label in plots.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        yields: Quadratic,
        *,
        obs: Any = None,
        covariance: ArrayLike | None = None,
        mc_errors: str = "integrated",
        extended: bool = True,
        name: str = "BinnedProjectionPDF",
        label: str | None = None,
    ) -> None:
        if not isinstance(yields, Quadratic) or not yields.shape:
            raise TGCError("yields must be a Quadratic with one polynomial for each bin.")
        params = chosen_from(params, yields.couplings)
        if obs is None:
            obs = _space(Grid(tuple(np.arange(size + 1.0) for size in yields.shape)), name)
        if getattr(obs, "binning", None) is None or tuple(obs.binning.size) != yields.shape:
            raise TGCError(f"obs must be a zfit.Space with a binning of the shape {yields.shape}.")
        carry = term_map(yields.couplings, tuple(params))
        checks.choice("mc_errors", mc_errors, MC_ERROR_MODES)
        matrices = None if covariance is None else carry.T @ checked_bin_covariance(name, covariance, yields) @ carry
        templates = (yields.coefficients @ carry).reshape(1, -1, carry.shape[1])
        term = BinnedTerm(
            templates, matrices, Mixture.plain(len(params)), "off" if matrices is None else mc_errors, extended
        )
        self._set_up(params, term, obs, name, label)

    @classmethod
    def _of(cls, params: Mapping[str, Any], term: BinnedTerm, bins: Grid | Tree, name: str) -> BinnedProjectionPDF:
        pdf = cls.__new__(cls)
        pdf._set_up(dict(params), term, _space(bins, name), name, None)
        return pdf

    def _set_up(self, params: dict[str, Any], term: BinnedTerm, obs: Any, name: str, label: str | None) -> None:
        self._term, self._ordered, self._bins = term, params, tuple(obs.binning.size)
        extended = term.extended and yield_parameter(params, lambda row: znp.sum(term.expected(row, TENSORS)))
        super().__init__(obs=obs, params=params, extended=extended, **naming(name, label))

    def data(self, counts: ArrayLike) -> Any:
        """The `zfit.data.BinnedData` of these counts."""
        values = finite_array("The counts", counts)
        if values.shape != self._bins or (values < 0).any():
            raise TGCError(f"The counts must have the shape {self._bins}, and none may be negative.")
        return self._wrap((values,))

    def _wrap(self, arrays: TermData) -> Any:
        return zfit.data.BinnedData.from_tensor(self.space, arrays[0].reshape(self._bins))

    @property
    def _row(self) -> Any:
        return as_row(list(self._ordered.values()))

    def _nll(self, data: Any) -> Any:
        ordered = data if tuple(data.obs) == tuple(self.obs) else data.with_obs(self.obs)
        return self._term.nll(self._row, (znp.reshape(ordered.values(), (1, -1)),), TENSORS)[0]

    def _means(self) -> Any:
        return znp.reshape(self._term.expected(self._row, TENSORS), self._bins)

    def _areas(self) -> Any:
        return reduce(np.multiply.outer, [np.diff(axis.edges) for axis in self.space.binning])

    @zfit.supports(norm="space")
    def _counts(self, x: Any, norm: Any) -> Any:
        return self._means()

    @zfit.supports(norm="space")
    def _rel_counts(self, x: Any, norm: Any) -> Any:
        means = self._means()
        return means / znp.sum(means)

    @zfit.supports(norm="space")
    def _pdf(self, x: Any, norm: Any) -> Any:
        means = self._means()
        return means / znp.sum(means) / self._areas()

    @zfit.supports(norm="space")
    def _ext_pdf(self, x: Any, norm: Any) -> Any:
        return self._means() / self._areas()

    def create_sampler(self, n: Any = None, limits: Any = None, *, params: Any = None) -> Any:
        """A sampler whose total is Poisson anew at each `resample`, unless `n` fixes it."""
        if limits is not None and limits != self.space:
            raise TGCError("A BinnedProjectionPDF samples all of its bins. Leave out limits.")
        if n is None and not self.is_extended:
            raise TGCError("A PDF that is not extended has no yield. Give the number of events, n.")
        given = self._check_convert_input_paramvalues(params=params)
        frozen = {each.name: given.get(each.name, each.value()) for each in self.get_params(floating=None)}

        def counts(rng: np.random.Generator, means: Any, total: Any) -> Any:
            if (means < 0).any():
                raise TGCError("A bin has a negative mean at these couplings. Choose others.")
            drawn = rng.poisson(means) if total < 0 else rng.multinomial(int(total), means.ravel() / means.sum())
            return drawn.reshape(means.shape).astype(float)

        def sample(n: Any, params: Any) -> Any:
            with self._check_set_input_params(params=params):
                return draw_with_numpy(counts, self._means(), znp.reshape(znp.asarray(n), ()))

        total = -1 if n is None or isinstance(n, str) else n
        return zfit.data.BinnedSamplerData.from_sampler(sample_func=sample, n=total, obs=self.space, params=frozen)
