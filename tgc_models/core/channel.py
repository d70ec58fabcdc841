"""One selection of events: its simulation, observable, luminosity and systematic uncertainties."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

from . import checks
from .errors import TGCError, warn
from .quadratic import Quadratic
from .simulation import Simulation

#: One polynomial per event, proportional to the density of that event; a factor per event does not matter.
Observable = Callable[[pd.DataFrame], Quadratic]


def observe(observable: Observable, events: pd.DataFrame, couplings: Sequence[str]) -> Quadratic:
    """An observable's polynomials in `couplings`, checked, and scaled to 1 at zero couplings."""
    polynomials = observable(events)
    if not isinstance(polynomials, Quadratic) or polynomials.shape != (len(events),):
        raise TGCError(
            f"An observable must return a Quadratic with one polynomial for each of the {len(events)} events, "
            f"but it returned {type(polynomials).__name__} with shape {getattr(polynomials, 'shape', None)}."
        )
    polynomials = polynomials.restrict(couplings)
    reference = polynomials.coefficients[:, 0]
    if (bad := (reference <= 0).nonzero()[0]).size:
        raise TGCError(
            f"The observable is not positive at zero couplings for {bad.size} events, first in row {bad[0]}, "
            "so c1/c0 is undefined there. Remove these events from data and simulation alike."
        )
    return polynomials / reference


@dataclass(frozen=True)
class Normalisation:
    """An uncertainty on a rate: it is multiplied by (1 + uncertainty)^θ, with θ a unit Gaussian.

    `sample` is ``"all"`` (as for the luminosity), ``"signal"``, ``"backgrounds"`` or the position of one
    background. Systematics of one name share their θ, across channels too.
    """

    name: str
    uncertainty: float
    _: KW_ONLY
    sample: str | int = "all"

    def __post_init__(self) -> None:
        checks.names("The name of a systematic", [self.name])
        if checks.number(f"The uncertainty of {self.name}", self.uncertainty) <= -1:
            raise TGCError(f"The uncertainty of {self.name} is a fraction above -1, such as 0.02 for 2%.")
        if self.uncertainty > 1:
            warn(
                f"The uncertainty of {self.name} is {self.uncertainty:.0%}. It is a fraction, neither a percentage nor "
                "a factor: 2% is 0.02."
            )
        if not isinstance(self.sample, int):
            checks.choice("sample", self.sample, ("all", "signal", "backgrounds"))


@dataclass(frozen=True)
class Shape:
    """An uncertainty given by the simulations at θ = +1 and θ = −1, with θ a unit Gaussian.

    They replace `sample`, which is ``"signal"`` or the position of one background; a change of rate counts too.
    For a model built from templates, `up` and `down` are templates.
    """

    name: str
    _: KW_ONLY
    up: Any
    down: Any
    sample: str | int = "signal"

    def __post_init__(self) -> None:
        checks.names("The name of a systematic", [self.name])
        if not isinstance(self.sample, int):
            checks.choice("sample", self.sample, ("signal",))


@dataclass(frozen=True)
class Channel:
    """A signal simulation, the observable that summarises its events, and a luminosity in pb⁻¹.

    `backgrounds` are simulations after the same selection. `observable` may be left out for a
    `BinnedModel` that bins the user's own variables.
    """

    name: str
    signal: Simulation
    observable: Observable | None = None
    _: KW_ONLY
    luminosity: float
    backgrounds: Sequence[Simulation] = ()
    systematics: Sequence[Normalisation | Shape] = ()

    def __post_init__(self) -> None:
        checks.names("The name of a channel", [self.name])
        object.__setattr__(self, "luminosity", checks.positive(f"The luminosity of {self.name}", self.luminosity))
        for field, kinds in (("backgrounds", Simulation), ("systematics", Normalisation | Shape)):
            items = getattr(self, field)
            if not isinstance(items, Sequence) or not all(isinstance(item, kinds) for item in items):
                wanted = "Simulation" if field == "backgrounds" else "Normalisation or Shape"
                raise TGCError(f"The {field} of channel {self.name!r} must be a list of {wanted} objects.")
            object.__setattr__(self, field, tuple(items))
        if not isinstance(self.signal, Simulation):
            raise TGCError(
                f"The signal of channel {self.name!r} must be a Simulation, not {type(self.signal).__name__}."
            )
        if not len(self.signal):
            raise TGCError(f"The signal of channel {self.name!r} has no events. Loosen its selection.")
        if self.observable is not None and (isinstance(self.observable, type) or not callable(self.observable)):
            raise TGCError(
                f"The observable of channel {self.name!r} must be a function from events to a Quadratic, "
                f"such as ww.MatrixElement(), not {self.observable!r}."
            )
        for systematic in self.systematics:
            if isinstance(systematic, Shape) and {type(systematic.up), type(systematic.down)} != {Simulation}:
                raise TGCError(f"up and down of {systematic.name} must both be Simulation objects.")
            if not affected_samples(self, systematic):
                raise TGCError(
                    f"{systematic.name} applies to sample {systematic.sample!r}, but channel {self.name!r} has "
                    f"{len(self.backgrounds)} backgrounds (they count from 0)."
                )


def samples_of(channel: Channel) -> tuple[Simulation, ...]:
    return (channel.signal, *channel.backgrounds)


def affected_samples(channel: Channel, systematic: Normalisation | Shape) -> list[int]:
    """The positions, in `samples_of(channel)`, that a systematic changes."""
    everything = list(range(1 + len(channel.backgrounds)))
    if isinstance(systematic.sample, int):
        return [index for index in everything[1:] if index == systematic.sample + 1]
    return {"all": everything, "signal": everything[:1], "backgrounds": everything[1:]}[systematic.sample]
