"""The paper's experiment on our generator and detector, and its four ways to fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ... import ww
from ...core.channel import Channel
from ...core.simulation import Simulation
from ...inference.study import Study, run_toys
from ...models.base import Model
from ...models.binned import BinnedModel
from ...models.calibration import CalibrationModel
from ...models.unbinned import UnbinnedModel
from .. import console
from .published import LUMINOSITY, RESULTS, SQRT_S

FLAVOURS = ("mu", "e", "tau")
METHODS: Mapping[str, Any] = {
    "perfect": UnbinnedModel,
    "naive": UnbinnedModel,
    "binned": BinnedModel,
    "calibration": CalibrationModel,
}
#: By method, coupling and true value.
Studies: TypeAlias = Mapping[tuple[str, str, float], Study]
_STREAMS = ("simulation", "pool", "toys", "figures")


def by_flavour(simulation: Simulation) -> dict[str, Simulation]:
    """The reconstructed channels. They exchange events, so the flavours must have been generated together."""
    return {flavour: simulation.select(simulation.events["flavour"] == flavour) for flavour in FLAVOURS}


@dataclass(frozen=True)
class Experiment:
    """Each channel's `simulation`, for the models, and its independent `pool`, for the toys."""

    events: int
    seed: int
    seeds: Mapping[str, int]
    simulation: Mapping[str, Simulation]
    pool: Mapping[str, Simulation]

    @classmethod
    def simulate(cls, events: int, seed: int, **how: Any) -> Experiment:
        """`how` is the executor and the checkpoint. No two values of `seed` share a sample."""
        seeds = {name: len(_STREAMS) * seed + index for index, name in enumerate(_STREAMS)}

        def sample(name: str) -> dict[str, Simulation]:
            console.tell(f"Generating {events} events for the {name}")
            generated = ww.generate(events, sqrt_s=SQRT_S, seed=seeds[name], **how)
            return by_flavour(ww.Detector().simulate(generated, seed=seeds[name]))

        return cls(events, seed, seeds, sample("simulation"), sample("pool"))

    def model(self, method: str, coupling: str) -> Model:
        """All methods fit the selected events; the perfect one alone knows their true momenta."""
        element = ww.MatrixElement(truth=method == "perfect")
        channels = [Channel(name, each, element, luminosity=LUMINOSITY) for name, each in self.simulation.items()]
        return METHODS[method](channels, [coupling])

    def studies(self, toys: int, **how: Any) -> Studies:
        """Every study for which the paper gives results."""
        models: dict[tuple[str, str], Model] = {}
        studies = {}
        for number, (method, coupling, truth) in enumerate(RESULTS, 1):
            console.tell(f"Study {number} of {len(RESULTS)}: {toys} {method} fits at {coupling} = {truth:g}")
            if (method, coupling) not in models:
                models[method, coupling] = self.model(method, coupling)
            studies[method, coupling, truth] = run_toys(
                models[method, coupling], {coupling: truth}, n=toys, seed=self.seeds["toys"], pool=self.pool, **how
            )
        return studies
