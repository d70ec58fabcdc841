"""What all models offer: parameters, Asimov and toy data, zfit objects, saving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core import checks
from ..core.archive import Saveable, fingerprint, is_saveable
from ..core.channel import Channel, Observable
from ..core.errors import TGCError, listing, unknown, warn
from ..core.monomials import Array
from ..core.quadratic import Point, point_vector
from ..core.simulation import Simulation
from ..likelihood.joint import Data, Likelihood, TermData
from ..likelihood.mixture import Mixture, mix
from ..likelihood.sampling import Source, draw_data
from ..solvers.estimator import Estimator
from . import screening
from .dataset import Dataset
from .inputs import Setup

Pool = Mapping[str, Simulation | Channel] | Sequence[Channel] | Simulation | Channel
#: The remedy for a coupling that a model does not know.
LEFT_OUT = "A model holds every other coupling of its simulation at zero: to use one, add it to the model's couplings."


class Model(Saveable, ABC):
    """A prediction for one or more channels, as a function of couplings and nuisance parameters."""

    # Each part is one channel: a dataclass with an `intake`, and what its kind of model needs.
    _parts: tuple[Any, ...]
    _setup: Setup
    _shared_params: dict[str, Any]

    def _assemble(self, setup: Setup, parts: Sequence[Any], params: Mapping[str, Any] | None = None) -> Self:
        self._setup, self._parts = setup, tuple(parts)
        if params is not None and not isinstance(params, Mapping):
            raise TGCError("params must map names to zfit parameters, as model.params does.")
        self._shared_params = {name: param for name, param in (params or {}).items() if name in self._names}
        if params and not self._shared_params:
            raise unknown("parameter", next(iter(params)), self._names)
        return self

    @property
    def couplings(self) -> tuple[str, ...]:
        """The names of the couplings."""
        return self._setup.couplings

    @property
    def nuisances(self) -> tuple[str, ...]:
        """The names of the nuisance parameters."""
        return self._setup.nuisances

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels."""
        return tuple(part.intake.name for part in self._parts)

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The range of each coupling."""
        domain = self._setup.domain
        pairs = zip(domain.lower.tolist(), domain.upper.tolist(), strict=True)
        return MappingProxyType(dict(zip(self.couplings, pairs, strict=False)))

    @property
    def settings(self) -> Mapping[str, Any]:
        """The kind of model and its options, as results record them."""
        setup = self._setup
        return {
            "model": type(self).__name__,
            "channels": {part.intake.name: {"luminosity": part.intake.luminosity} for part in self._parts},
            "couplings": list(self.couplings),
            "nuisances": list(self.nuisances),
            "bounds": {name: list(pair) for name, pair in self.bounds.items()},
            "extended": setup.extended,
            "linear": setup.linear,
            "mc_errors": setup.mc_errors,
        }

    def expected_events(self, at: Point | None = None) -> dict[str, float]:
        """The expected number of events in each channel."""
        point = point_vector(self._names, at)
        return {part.intake.name: float(self._expected(part, point)) for part in self._parts}

    def asimov(self, at: Point | None = None) -> Dataset:
        """Data without fluctuations, whose fit returns `at` and the expected errors."""
        truth = self._point(at)
        return self._wrap(self._asimov(truth), "asimov", truth)

    def sample(self, at: Point | None = None, *, seed: int) -> Dataset:
        """One toy data set, drawn as `tgc.run_toys` draws them."""
        truth, rng = self._point(at), np.random.default_rng(checks.whole("seed", seed, 0))
        return self._wrap(draw_data(self._sources(truth), rng, truth, len(self.couplings), 1), "toy", truth, int(seed))

    @cached_property
    def params(self) -> Mapping[str, Any]:
        """The `zfit.Parameter` of each coupling and nuisance parameter."""
        from ..pdf.parameters import make_parameters

        return MappingProxyType(make_parameters(self._names, self._setup.domain, self._shared_params))

    @cached_property
    def pdfs(self) -> Mapping[str, Any]:
        """The zfit PDF of each channel."""
        return MappingProxyType({part.intake.name: self._pdf(part) for part in self._parts})

    def loss(self, data: Any) -> Any:
        """The zfit loss of these data, with the constraints on the nuisance parameters."""
        from ..pdf.loss import NLL
        from ..pdf.parameters import unit_constraints

        dataset = self._dataset(data)
        for note in dataset._notes:
            warn(note)
        arrays = dataset._data
        pdfs, datasets = self._zfit_terms(arrays)
        nuisances = [self.params[name] for name in self.nuisances]
        return NLL(pdfs, datasets, constraints=unit_constraints(nuisances, arrays.constraints[0]))

    def with_observables(self, observables: Mapping[str, Observable]) -> Self:
        """A loaded model with its channels' observables put back: functions are code, which is never saved."""
        for name in observables:
            if name not in self.channels:
                raise unknown("channel", name, self.channels)
        parts = [
            replace(part, intake=part.intake.with_observable(observables[name])) if name in observables else part
            for name, part in zip(self.channels, self._parts, strict=True)
        ]
        return self._from_state(self._plain_state() | {"parts": parts})

    def __repr__(self) -> str:
        return f"{type(self).__name__}(channels={list(self.channels)}, couplings={list(self.couplings)})"

    # What each kind of model provides.

    @abstractmethod
    def _project(self, part: Any, data: Any) -> TermData:
        """One channel's observed data, as a batch of one."""

    @abstractmethod
    def _expected(self, part: Any, point: Array) -> float: ...

    @abstractmethod
    def _asimov(self, truth: Array) -> Data: ...

    @abstractmethod
    def _own_source(self, part: Any, truth: Array, total: float | None) -> Source: ...

    @abstractmethod
    def _pool_source(self, part: Any, pool: Simulation | Channel, truth: Array, total: float | None) -> Source: ...

    @abstractmethod
    def _information(self, point: Array) -> Array:
        """The Fisher matrix of all parameters, without the constraints."""

    @abstractmethod
    def _pdf(self, part: Any) -> Any: ...

    @abstractmethod
    def _projection(self, part: Any) -> Any:
        """Saveable values that differ between two models if one cannot fit the other's `Dataset`."""

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(Likelihood(tuple(part.term for part in self._parts), self._setup.domain))

    def _zfit_terms(self, data: Data) -> tuple[list[Any], list[Any]]:
        pdfs = list(self.pdfs.values())
        return pdfs, [pdf._wrap(arrays) for pdf, arrays in zip(pdfs, data.terms, strict=True)]

    def _diagnose(self, dataset: Dataset, params: Array, errors: Array) -> list[str]:
        """Warnings about one fit that only this kind of model can give; `errors` are those of the couplings."""
        return []

    def _effective_size(self, part: Any, point: Array) -> float:
        """(Σw)²/Σw² of a channel's simulation."""
        return np.inf

    def _event_counts(self, data: Data) -> Array:
        """(data sets, channels)."""
        return np.column_stack([term[1].sum(axis=1) for term in data.terms])

    def _degrees_of_freedom(self) -> int | None:
        """The number of independent values in the data, where 2(−log L) is a goodness of fit."""
        return None

    # Shared machinery.

    @property
    def _names(self) -> tuple[str, ...]:
        return self.couplings + self.nuisances

    @cached_property
    def _key(self) -> str:
        parts = [(part.intake.name, self._projection(part)) for part in self._parts]
        return fingerprint([type(self).__name__, self.nuisances, parts])

    @cached_property
    def _fingerprint(self) -> str:
        """Equal for two models that give the same fits."""
        parts = [replace(part, intake=replace(part.intake, observable=None)) for part in self._parts]
        return fingerprint([type(self).__name__, self._plain_state() | {"parts": parts}])

    def _point(self, at: Point | None) -> Array:
        """A point as a vector, refused outside the bounds."""
        point = point_vector(self._names, at, LEFT_OUT)
        for index, value in enumerate(point):
            self._check_within(index, value)
        return point

    def _check_within(self, index: int, values: Any) -> None:
        low, high = self._setup.domain.lower[index], self._setup.domain.upper[index]
        for value in np.ravel(values):
            if not low <= value <= high:
                name = self._names[index]
                raise TGCError(
                    f"{name} = {value:g} lies outside its bounds [{low:g}, {high:g}]. "
                    f"Choose a value within them, or build the model with bounds={{{name!r}: (low, high)}}."
                )

    def _held(self, fixed: Point | None) -> dict[str, float]:
        """The parameters that a fit leaves alone: those given, and zfit parameters that do not float."""
        params = self.__dict__.get("params", self._shared_params)
        held = {name: float(param.value()) for name, param in params.items() if not getattr(param, "floating", True)}
        point_vector(self._names, fixed, LEFT_OUT)
        held |= {name: float(value) for name, value in (fixed or {}).items()}
        for name, value in held.items():
            self._check_within(self._names.index(name), value)
        if all(name in held for name in self.couplings):
            raise TGCError("Every coupling is fixed, so there is nothing to fit. Leave at least one free.")
        return held

    def _estimator_holding(self, held: Mapping[str, float]) -> Estimator:
        return self._estimator.fixing({self._names.index(name): value for name, value in held.items()})

    def _wrap(self, data: Data, kind: str, truth: Array | None, seed: int | None = None) -> Dataset:
        named = None if truth is None else dict(zip(self._names, truth.tolist(), strict=True))
        return Dataset(data, self._key, kind, named, seed)

    def _by_channel(self, what: str, given: Any) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            if len(self._parts) > 1:
                raise TGCError(f"Give {what} as a dict with an entry for each channel: {listing(self.channels)}.")
            return {self.channels[0]: given}
        for name in given:
            if name not in self.channels:
                raise unknown(f"channel in {what}", name, self.channels)
        if missing := [name for name in self.channels if name not in given]:
            remedy = " For a channel that saw nothing, give an empty table." if what == "the data" else ""
            raise TGCError(f"There is no entry for {listing(missing)} in {what}.{remedy}")
        return given

    def _dataset(self, data: Any) -> Dataset:
        if isinstance(data, Dataset):
            if data._key != self._key:
                raise TGCError(
                    "This Dataset was made by a model with other channels, bins or couplings. "
                    "Make it with this model, or give events."
                )
            return data
        given = self._by_channel("the data", data)
        terms = tuple(self._project(part, given[part.intake.name]) for part in self._parts)
        data = Data(terms, np.zeros((1, len(self.nuisances))))
        return replace(self._wrap(data, "observed", None), _notes=tuple(self._screen(given)))

    def _screen(self, given: Mapping[str, Any]) -> list[str]:
        tables = {name: pd.DataFrame(each) for name, each in given.items() if isinstance(each, pd.DataFrame | Mapping)}
        notes = screening.shared_events(tables)
        for intake in (part.intake for part in self._parts if part.intake.name in tables):
            notes += screening.ignored_weights(intake.name, tables[intake.name])
            notes += intake.energy.notes(intake.name, tables[intake.name]) if intake.energy else []
        return notes

    def _sources(self, truth: Array, pool: Pool | None = None, totals: Array | None = None) -> tuple[Source, ...]:
        return self._sources_along(truth[None], pool, totals)[0]

    def _sources_along(self, truths: Array, pool: Pool | None, totals: Array | None) -> list[tuple[Source, ...]]:
        """Where each channel's toys come from at each true point; `totals` replaces the expected numbers of events."""
        if isinstance(pool, list | tuple):
            if not all(isinstance(channel, Channel) for channel in pool):
                raise TGCError("pool must be a list of Channels, or a dict of a Simulation for each channel.")
            pool = {channel.name: channel for channel in pool}
        pools = dict.fromkeys(self.channels) if pool is None else self._by_channel("the pool", pool)
        for name, entry in pools.items():
            if pool is not None and not isinstance(entry, Simulation | Channel):
                hint = " Events need weights to be reweighted." if isinstance(entry, pd.DataFrame) else ""
                raise TGCError(f"The pool of {name!r} must be a Simulation or a Channel.{hint}")
        columns = []
        for index, part in enumerate(self._parts):
            total, entry = None if totals is None else float(totals[index]), pools[part.intake.name]
            if entry is None:
                columns.append([self._own_source(part, truth, total) for truth in truths])
            else:
                columns.append([self._pool_source(part, entry, np.abs(truths).max(axis=0), total)] * len(truths))
        return list(zip(*columns, strict=True))

    def _pooled(
        self, part: Any, own: Sequence[Any], mixture: Mixture, pool: Simulation | Channel, truth: Array
    ) -> tuple[list[Any], Mixture]:
        """A channel's samples with the signal, or all of them, taken from the pool."""
        signal = pool if isinstance(pool, Simulation) else pool.signal
        needed = [name for name in part.intake.seen if truth[self._names.index(name)] and name not in signal.couplings]
        if needed:
            raise TGCError(f"The pool of {part.intake.name!r} has no weights for {listing(needed)}. Add them.")
        if isinstance(pool, Simulation):
            return [part.reduce(pool, part.intake.luminosity), *own[1:]], mixture
        shared = replace(pool, systematics=[each for each in pool.systematics if each.name in self.nuisances])
        mixture, samples = mix(shared, len(self.couplings), self.nuisances)
        return [part.reduce(sample, pool.luminosity) for sample in samples], mixture

    def _plain_state(self) -> dict[str, Any]:
        return {"setup": self._setup, "parts": self._parts}

    def _state(self) -> dict[str, Any]:
        parts = [
            part if is_saveable(part.intake.observable) else replace(part, intake=replace(part.intake, observable=None))
            for part in self._parts
        ]
        return self._plain_state() | {"parts": parts}

    def save(self, path: Any) -> None:
        """Write the model to `path`, atomically. `tgc.load` reads it back, without the simulation files."""
        observables = {part.intake.name: part.intake.observable for part in self._parts}
        if lost := [name for name, each in observables.items() if each is not None and not is_saveable(each)]:
            warn(
                f"The observable of {listing(lost)} is your own code, which is never saved. "
                "To fit events with the loaded model, give it back with model.with_observables({name: observable})."
            )
        super().save(path)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls.__new__(cls)._assemble(**state)

    def __reduce__(self) -> tuple[Any, ...]:
        # zfit objects do not pickle; a copy makes its own.
        return self._from_state, (self._plain_state(),)


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TGCError(f"Expected a model, such as tgc.BinnedModel([channel]), not {type(model).__name__}.")
    return model
