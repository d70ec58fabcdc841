"""A parametric detector, and the passage of a simulation through it."""

from collections import Counter
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core import checks
from ..core.archive import Saveable
from ..core.batches import batch_rng, batch_sizes, progress_bar
from ..core.errors import TGCError, warn
from ..core.monomials import Array
from ..core.simulation import Simulation
from .constrained import check_threshold, constrain, fit_columns
from .electroweak import STANDARD
from .response import measure, resolutions, selection, with_missing_momentum
from .table import COLUMNS, VISIBLE, E, Events, as_table, from_table, momentum_table, refuse, to_table

_BATCH = 50_000
_STREAM = 1  # keeps the detector's random numbers apart from those of a generator with the same seed
_TOLERATED_FAILURES = 1e-3
_EFFICIENCIES = ("electron_efficiency", "muon_efficiency", "tau_efficiency")
_PROBABILITIES = ("charge_confusion", "electron_muon_confusion", "lepton_as_tau", "tau_as_lepton", *_EFFICIENCIES)
_ANGLES = ("lepton_min_angle", "jet_min_angle", "min_isolation")
_CUTS = ("lepton_min_energy", "tau_min_energy", "min_hadronic_mass", "min_missing_momentum")
# The least and the greatest value of each number, and what it means.
_RANGES = {
    "jet_scale": (0.5, 2.0, "a factor, such as 1.02"),
    "jet_resolution": (0.0, 3.0, "σ/E at 1 GeV, such as 0.8 for 80%/√E"),
    "electron_resolution": (0.0, 3.0, "σ/E at 1 GeV, such as 0.2 for 20%/√E"),
    "muon_resolution": (0.0, 0.01, "σ(1/p) in 1/GeV"),
    **dict.fromkeys(("jet_angle_resolution", "lepton_angle_resolution"), (0.0, 20.0, "in degrees")),
    **dict.fromkeys(_PROBABILITIES, (0.0, 1.0, "a probability")),
    **dict.fromkeys(_ANGLES, (0.0, 90.0, "in degrees")),
    **dict.fromkeys(_CUTS, (0.0, 500.0, "in GeV")),
    "w_mass": (1.0, 500.0, "in GeV"),
}


@dataclass(frozen=True, kw_only=True)
class Detector(Saveable):
    """A LEP-like detector with its selection and kinematic fit. Energies are in GeV and angles in degrees.

    The defaults are illustrative round numbers and describe no real experiment. Only the three efficiencies are
    adjusted, to give the yields of DEMO-HEP 97/09 at 172 GeV.
    """

    jet_scale: float = 1.0  #: Measured over true jet energy. The fit does not correct for it.
    jet_resolution: float = 0.8  #: σ/E = this/√E, for hadronic tau decays too.
    jet_angle_resolution: float = 2.0  #: In each of two directions.
    electron_resolution: float = 0.2  #: σ/E = this/√E.
    muon_resolution: float = 0.001  #: σ/p = this × p.
    lepton_angle_resolution: float = 0.1  #: In each of two directions.
    tau_decays: bool = True  #: Whether taus decay and lose their neutrinos.
    charge_confusion: float = 0.01  #: The probability of the wrong lepton charge.
    electron_muon_confusion: float = 0.005  #: The probability that one is taken for the other.
    lepton_as_tau: float = 0.03  #: The probability that a prompt electron or muon goes to the tau channel.
    tau_as_lepton: float = 0.3  #: The probability that one from a tau decay is taken as prompt.
    lepton_min_angle: float = 15.0  #: From either beam.
    jet_min_angle: float = 10.0  #: From either beam.
    min_isolation: float = 10.0  #: Between the lepton and either jet.
    lepton_min_energy: float = 20.0  #: In the electron and muon channels.
    tau_min_energy: float = 5.0  #: Visible, in the tau channel.
    min_hadronic_mass: float = 30.0  #: Of the two jets.
    min_missing_momentum: float = 10.0  #: Against the lepton and the jets.
    electron_efficiency: float = 0.762  #: Of the electron channel, after the cuts.
    muon_efficiency: float = 0.927  #: Of the muon channel, after the cuts.
    tau_efficiency: float = 0.379  #: Of the tau channel, after the cuts.
    w_mass: float = STANDARD.w_mass  #: The mass to which the fit constrains both Ws.
    momenta: str = "fitted"  #: What fills the standard columns: ``"fitted"``, ``"measured"`` or ``"true"``.

    def __post_init__(self) -> None:
        checks.choice("tau_decays", self.tau_decays, (True, False))
        checks.choice("momenta", self.momenta, ("fitted", "measured", "true"))
        for name, (least, greatest, meaning) in _RANGES.items():
            value = checks.number(name, getattr(self, name))
            if not least <= value <= greatest:
                raise TGCError(f"{name} is {meaning}: it must be from {least:g} to {greatest:g}, not {value:g}.")
            object.__setattr__(self, name, value)

    @classmethod
    def perfect(cls) -> Self:
        """The detector that keeps every event as it is, except that it cannot tell the quark from the antiquark."""
        settings: dict[str, Any] = {name: 0.0 for name in _RANGES if name != "w_mass"}
        settings |= dict.fromkeys(("jet_scale", *_EFFICIENCIES), 1.0)
        return cls(**settings, tau_decays=False, momenta="true")

    def simulate(
        self, simulation: Simulation, *, seed: int, sqrt_s: float | None = None, progress: bool | None = None
    ) -> Simulation:
        """Measure, select and fit the events of a simulation. Those that remain keep their weights.

        The standard columns hold the fitted momenta, the measured charge, and as `flavour` the channel. The input
        is kept in `true_` columns, the lepton and jets before the fit in `measured_` ones, and the fit's outcome in
        `fit_chi2`, `fit_ndf` and `fit_converged`. ``metadata["cut_flow"]`` counts the events left after each step,
        and ``metadata["failed_fits"]`` those lost in the fit.

        `sqrt_s` is needed only if the simulation's metadata lack it. With one seed, detectors that differ in their
        settings see the same random numbers.
        """
        seed = checks.whole("seed", seed, 0)
        table, true = self._checked_input(simulation)
        energy = _collision_energy(simulation, true, sqrt_s) if self.momenta == "fitted" else 0.0
        if self.momenta == "fitted":
            check_threshold(energy, self.w_mass)

        cut_flow = Counter(generated=len(table))
        rows, parts = [], []
        with progress_bar(len(table), "Detector", "events", progress) as bar:
            for index, size in enumerate(batch_sizes(len(table), _BATCH)):
                batch = true.rows(slice(index * _BATCH, index * _BATCH + size))
                kept, part = self._reconstruct(batch, energy, batch_rng(seed, index, _STREAM), cut_flow)
                rows.append(index * _BATCH + kept)
                parts.append(part)
                bar.update(size)
        del true, batch
        kept, events = np.concatenate(rows), pd.concat(parts, ignore_index=True)
        del parts

        failed = cut_flow["efficiency"] - len(kept)
        if failed > _TOLERATED_FAILURES * cut_flow["efficiency"]:
            warn(
                f"The kinematic fit failed for {failed} of {cut_flow['efficiency']} selected events, which are left "
                "out. Treat the data alike, and check that the resolutions are not far below the W's width."
            )
        inputs = table.take(kept).reset_index(drop=True).rename(columns={name: f"true_{name}" for name in COLUMNS})
        events = pd.concat([events, inputs.drop(columns=events.columns, errors="ignore")], axis="columns")
        record = {"detector": asdict(self), "detector_seed": seed, "cut_flow": dict(cut_flow), "failed_fits": failed}
        metadata = {**simulation.metadata, **({"sqrt_s": energy} if energy else {}), **record}
        return simulation.replace(events=events, weights=simulation.weights[kept], metadata=metadata)

    def _checked_input(self, simulation: Simulation) -> tuple[pd.DataFrame, Events]:
        if not isinstance(simulation, Simulation):
            raise TGCError(
                f"Detector.simulate takes a Simulation, not a {type(simulation).__name__}. Give bare events a weight "
                "with tgc.Simulation(events, weights); measured events need ww.kinematic_fit alone."
            )
        if not len(simulation):
            raise TGCError("The simulation has no events. Loosen its selection.")
        table = as_table(simulation.events, COLUMNS)
        if "true_flavour" in table or "fit_chi2" in table:
            raise TGCError("These events have been through a detector already. Start from the generated ones.")
        true = from_table(table)
        generated_angle = simulation.metadata.get("electron_min_angle", 0.0)
        if self.momenta != "true" and generated_angle > self.lepton_min_angle and (true.flavours == E).any():
            warn(
                f"The detector accepts leptons from {self.lepton_min_angle:g}°, but electrons were generated from "
                f"{generated_angle:g}° only, so their yield is too low. Generate with a smaller electron_min_angle."
            )
        return table, true

    def _reconstruct(
        self, true: Events, sqrt_s: float, rng: np.random.Generator, cut_flow: Counter[str]
    ) -> tuple[Array, pd.DataFrame]:
        """The rows of a batch that survive, and their new columns. Adds to `cut_flow`."""
        swapped = rng.random(len(true.charges)) < 0.5
        true = true._replace(momenta=np.where(swapped, true.momenta[[0, 1, 3, 2]], true.momenta))
        measured = measure(self, true, rng)
        passed = np.ones(len(swapped), dtype=bool)
        for step, passes in selection(self, measured, rng).items():
            passed &= passes
            cut_flow[step] += int(passed.sum())
        rows = np.flatnonzero(passed)
        measured = measured.rows(rows)

        outcome = {}
        if self.momenta == "fitted":
            errors = resolutions(self, measured.momenta[:, 0], measured.flavours)
            fit = constrain(measured, errors, sqrt_s, self.w_mass)
            converged = np.isfinite(fit.chi2)
            rows, measured, momenta = rows[converged], measured.rows(converged), fit.momenta[..., converged]
            outcome = fit_columns(fit.chi2[converged], measured.flavours)
            cut_flow["fit"] += len(rows)
        else:
            momenta = true.momenta[..., rows] if self.momenta == "true" else with_missing_momentum(measured.momenta)
        tables = to_table(measured._replace(momenta=momenta)), momentum_table(measured.momenta, VISIBLE, "measured_")
        return rows, pd.concat(tables, axis="columns").assign(**outcome)

    def __repr__(self) -> str:
        changed = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        return f"Detector({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


def _collision_energy(simulation: Simulation, true: Events, given: float | None) -> float:
    recorded = simulation.metadata.get("sqrt_s")
    if given is None and recorded is None:
        raise TGCError(
            "The kinematic fit needs the collision energy, which this simulation does not record. Pass sqrt_s=."
        )
    sqrt_s = checks.positive("sqrt_s", recorded if given is None else given)
    if recorded is not None and not np.isclose(sqrt_s, recorded):
        raise TGCError(f"sqrt_s is {sqrt_s:g} GeV, but the events were generated at {recorded:g}. Leave sqrt_s out.")
    totals = true.momenta[:, 0].sum(axis=0)
    remedy = "sqrt_s is the energy of both beams together; simulate each energy on its own."
    refuse(totals > 1.001 * sqrt_s, f"The energy of the event exceeds sqrt_s = {sqrt_s:g} GeV", remedy, totals)
    # Radiation leaves most events within a per cent of the full energy.
    if len(totals) >= 100 and totals.max() < 0.99 * sqrt_s:
        raise TGCError(f"No event has more than {totals.max():.1f} GeV, but sqrt_s is {sqrt_s:g}. {remedy}")
    return sqrt_s
