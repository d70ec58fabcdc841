"""Simulated events whose weights are quadratic in the couplings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import checks
from .archive import Saveable
from .errors import TGCError, listing, warn
from .expressions import Formula
from .monomials import Array
from .quadratic import Point, Quadratic, align, constant, point_vector


def effective_size(weights: Array) -> float:
    """The number of unit weights with the same relative error as these: (Σw)²/Σw²."""
    squares = weights @ weights
    return float(weights.sum() ** 2 / squares) if squares else 0.0


class Simulation(Saveable):
    """Events and their weights, in pb per event. Weights may be negative.

    `weights` is a `Quadratic` with one polynomial per event, or plain numbers for a sample that depends on no
    coupling. `generated_at` is the point whose density the events follow; only `combine` uses it. `metadata`
    holds JSON-like facts about the sample, such as its seed, and is saved with it.
    """

    def __init__(
        self,
        events: pd.DataFrame | Mapping[str, ArrayLike],
        weights: Quadratic | ArrayLike,
        *,
        generated_at: Point | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        try:
            self._events = pd.DataFrame(events).reset_index(drop=True)
        except ValueError as error:
            raise TGCError(f"Events must be a DataFrame or a mapping of columns of one length: {error}") from error
        self._weights = weights if isinstance(weights, Quadratic) else constant(weights)
        if self._weights.shape != (len(self._events),):
            raise TGCError(
                f"There are {len(self._events)} events but the weights have shape {self._weights.shape}. "
                "Give one weight per event."
            )
        point_vector(self.couplings, generated_at)
        self._generated_at = {name: float(value) for name, value in (generated_at or {}).items()}
        self._metadata = dict(metadata or {})

    @property
    def events(self) -> pd.DataFrame:
        """The event table, one row per event."""
        return self._events.copy(deep=False)

    @property
    def weights(self) -> Quadratic:
        """Each event's weight in pb."""
        return self._weights

    @property
    def couplings(self) -> tuple[str, ...]:
        """The couplings on which the weights depend."""
        return self._weights.couplings

    @property
    def generated_at(self) -> Point:
        """The couplings at which the events were generated."""
        return MappingProxyType(self._generated_at)

    @property
    def metadata(self) -> Mapping[str, Any]:
        """Facts about how the sample was made."""
        return MappingProxyType(self._metadata)

    @property
    def cross_section(self) -> Quadratic:
        """The sum of the weights, in pb."""
        return self._weights.sum()

    def cross_section_error(self, at: Point | None = None) -> float:
        """The Monte Carlo error of the cross-section at a point, √Σw², in pb."""
        return float(np.linalg.norm(self._weights.at(at)))

    def effective_size(self, at: Point | None = None) -> float:
        """The effective number of events at a point, (Σw)²/Σw²."""
        return effective_size(self._weights.at(at))

    def replace(self, **changes: Any) -> Simulation:
        """A copy with other `events`, `weights`, `generated_at` or `metadata`."""
        state = self._state()
        if isinstance(changes.get("weights"), Quadratic):
            remaining = changes["weights"].couplings
            state["generated_at"] = {name: value for name, value in self._generated_at.items() if name in remaining}
        return Simulation(**(state | changes))

    def select(self, selection: str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]) -> Simulation:
        """The events that pass: a boolean mask, a function of the event table, or a formula like ``"pt > 20"``."""
        if isinstance(selection, str):
            columns = {str(name): values for name, values in self._events.items()}
            selection = Formula(selection)(
                lambda name: columns[name].to_numpy() if name in columns else None, len(self), list(columns)
            )
        mask = np.asarray(selection(self.events) if callable(selection) else selection)
        if mask.dtype != bool or mask.shape != (len(self),):
            raise TGCError(
                f"A selection must give one True or False for each of the {len(self)} events, "
                f"not an array of {mask.dtype} with shape {mask.shape}."
            )
        return self.replace(events=self._events[mask], weights=self._weights[mask])

    def unweight(self, at: Point | None = None, *, seed: int) -> Simulation:
        """Keep each event with probability ``|w|/max|w|`` at a point, so that all weigh the same there, up to sign.

        No event is repeated, and the kept ones can still be reweighted to other couplings.
        """
        size = np.abs(self._weights.at(at))
        if not size.any():
            raise TGCError("There is nothing to unweight: no event has a weight at these couplings.")
        kept = np.random.default_rng(checks.whole("seed", seed, 0)).random(len(self)) * size.max() < size
        weights = self._weights[kept] * (size.sum() / kept.sum() / size[kept])
        return self.replace(events=self._events[kept], weights=weights, generated_at=at)

    def sample(self, at: Point | None = None, *, luminosity: float, seed: int) -> pd.DataFrame:
        """Pseudo-data: a Poisson number of events for a luminosity in pb⁻¹, drawn with replacement."""
        expected = self._weights.at(at) * checks.positive("luminosity", luminosity)
        if (expected < 0).any():
            raise TGCError(
                f"{np.count_nonzero(expected < 0)} weights are negative at these couplings, so single events cannot "
                "be drawn. Use model.sample() of a binned or calibration model, which sums signed weights."
            )
        if expected.sum() > 0.2 * (size := effective_size(expected)):
            warn(
                f"{expected.sum():.0f} events are drawn from a sample worth {size:.0f}: its own fluctuations add "
                f"{expected.sum() / size:.0%} to their variance. Simulate more events."
            )
        rng = np.random.default_rng(checks.whole("seed", seed, 0))
        rows = rng.permutation(np.repeat(np.arange(len(self)), rng.poisson(expected)))
        return self._events.iloc[rows].reset_index(drop=True)

    @classmethod
    def concatenate(cls, samples: Iterable[Simulation]) -> Simulation:
        """Join samples of *different* processes, or disjoint parts of one: their cross-sections add."""
        parts = _simulations(samples)
        couplings = tuple(dict.fromkeys(name for part in parts for name in part.couplings))
        _require_same_couplings([part for part in parts if part.couplings])
        return _join(parts, couplings, [align(part.weights, couplings).coefficients for part in parts])

    @classmethod
    def combine(cls, samples: Iterable[Simulation]) -> Simulation:
        """Join samples of the *same* process and selection, generated at the same or at different couplings.

        Each event is weighted against the mixture of all samples: one of sample t keeps the share
        ``L_t |w(λ_t)| / Σ_s L_s |w(λ_s)|`` of its weight, with λ_s the point at which sample s was generated and
        ``L_s = Σ|w|/Σw²`` its equivalent luminosity.
        """
        parts = [part for part in _simulations(samples) if len(part)]
        if not parts:
            raise TGCError("There is nothing to combine: every sample is empty.")
        _require_same_couplings(parts)
        couplings = parts[0].couplings
        own = [part.weights.at(part.generated_at) for part in parts]
        luminosities = np.array([np.abs(w).sum() / (w @ w) if w.any() else 0.0 for w in own])
        if not luminosities.all():
            raise TGCError(
                f"Sample {luminosities.argmin()} has no weight at its generated_at point. Correct that point."
            )
        coefficients = []
        for index, part in enumerate(parts):
            densities = np.abs([part.weights.at(other.generated_at) for other in parts]) * luminosities[:, None]
            densities[:, ~densities.any(axis=0)] = luminosities[:, None]
            share = densities[index] / densities.sum(axis=0)
            coefficients.append((align(part.weights, couplings) * share).coefficients)
        return _join(parts, couplings, coefficients)

    def __len__(self) -> int:
        return len(self._events)

    def __repr__(self) -> str:
        return (
            f"Simulation({len(self)} events, σ = {self.cross_section.at():.5g} ± {self.cross_section_error():.2g} pb "
            f"at zero couplings, couplings={list(self.couplings)})"
        )

    def _state(self) -> dict[str, Any]:
        return {
            "events": self._events,
            "weights": self._weights,
            "generated_at": self._generated_at,
            "metadata": self._metadata,
        }


def _simulations(samples: Iterable[Simulation]) -> list[Simulation]:
    parts = list(samples) if isinstance(samples, Iterable) else []
    if not parts or not all(isinstance(part, Simulation) for part in parts):
        raise TGCError("Give a list of one or more Simulation objects.")
    return parts


def _require_same_couplings(parts: Sequence[Simulation]) -> None:
    for part in parts:
        if differing := set(part.couplings) ^ set(parts[0].couplings):
            raise TGCError(
                f"Only some of the samples have weights for {listing(sorted(differing))}. Restrict all of them to "
                "the shared couplings: sample.replace(weights=sample.weights.restrict([...]))."
            )


def _join(parts: Sequence[Simulation], couplings: tuple[str, ...], coefficients: Sequence[Array]) -> Simulation:
    first = parts[0]
    for part in parts:
        if differing := set(part.events.columns) ^ set(first.events.columns):
            raise TGCError(
                f"Only some of the samples have the columns {listing(sorted(differing, key=str))}. Drop or add them."
            )
    shared = {key: value for key, value in first.metadata.items() if all(p.metadata.get(key) == value for p in parts)}
    same_point = all(part.generated_at == first.generated_at for part in parts)
    return Simulation(
        pd.concat([part.events for part in parts], ignore_index=True),
        Quadratic._adopt(couplings, np.concatenate(coefficients)),
        generated_at=first.generated_at if same_point else None,
        metadata=shared,
    )
