"""What a detector makes of true events: resolutions, identification and selection."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..core.monomials import Array
from .table import MU, TAU, E, Events
from .tau import visible_products
from .vectors import deflect, direction, dot3, mass_squared, massless

if TYPE_CHECKING:
    from .detector import Detector


def resolutions(detector: Detector, energies: Array, kinds: Array) -> Array:
    """The errors of ln E and of each angle, as (lepton and two jets, 2, events). Kind TAU means hadrons."""
    errors = np.empty((3, 2, len(kinds)))
    errors[:, 0] = detector.jet_resolution / np.sqrt(energies)
    errors[0, 0, kinds == E] = detector.electron_resolution / np.sqrt(energies[0, kinds == E])
    errors[0, 0, kinds == MU] = detector.muon_resolution * energies[0, kinds == MU]
    errors[0, 1] = math.radians(detector.lepton_angle_resolution)
    errors[1:, 1] = math.radians(detector.jet_angle_resolution)
    return np.minimum(errors, 1.0)  # 1/√E has no bound for the softest particles


def _channels(detector: Detector, flavours: Array, kinds: Array, rng: np.random.Generator) -> Array:
    """The channel in which each event is reconstructed, given its flavour and the kind of its visible lepton."""
    migration, confusion = rng.random((2, len(kinds)))
    looks_prompt = np.where(flavours == TAU, migration < detector.tau_as_lepton, migration >= detector.lepton_as_tau)
    identified = np.where(confusion < detector.electron_muon_confusion, E + MU - kinds, kinds)
    return np.where(looks_prompt & (kinds != TAU), identified, TAU).astype(np.int8)


def measure(detector: Detector, true: Events, rng: np.random.Generator) -> Events:
    """The measured lepton and jets, massless. The random numbers used do not depend on the detector."""
    visible, kinds = true.momenta[[0, 2, 3]], true.flavours.copy()
    is_tau = true.flavours == TAU
    products = visible_products(visible[0][:, is_tau], rng)
    if detector.tau_decays:
        visible[0][:, is_tau], kinds[is_tau] = products
    errors = resolutions(detector, visible[:, 0], kinds)
    for p, (energy_error, angle_error), scale in zip(visible, errors, (1.0, *[detector.jet_scale] * 2), strict=True):
        noise = rng.standard_normal((3, len(kinds)))
        p[:] = massless(scale * p[0] * np.exp(energy_error * noise[0]), deflect(direction(p), *angle_error * noise[1:]))
    charges = np.where(rng.random(len(kinds)) < detector.charge_confusion, -true.charges, true.charges)
    return Events(visible, charges, _channels(detector, true.flavours, kinds, rng))


def with_missing_momentum(visible: Array) -> Array:
    """Four momenta from the three visible ones: a massless neutrino balances them."""
    missing = -visible.sum(axis=0)
    missing[0] = np.sqrt(dot3(missing[1:], missing[1:]))
    return np.insert(visible, 1, missing, axis=0)


def selection(detector: Detector, measured: Events, rng: np.random.Generator) -> dict[str, Array]:
    """Which events pass each step of the selection."""
    lepton, missing, jet1, jet2 = with_missing_momentum(measured.momenta)
    track, *jets = map(direction, measured.momenta)

    def apart(cosines: Array | list[Array], degrees: float) -> Array:
        return np.minimum(np.max(cosines, axis=0), 1.0) <= math.cos(math.radians(degrees))

    accepted = apart([np.abs(track[2])], detector.lepton_min_angle)
    accepted &= apart([np.abs(jet[2]) for jet in jets], detector.jet_min_angle)
    passed = lepton[0] >= np.where(measured.flavours == TAU, detector.tau_min_energy, detector.lepton_min_energy)
    passed &= apart([dot3(track, jet) for jet in jets], detector.min_isolation)
    passed &= np.maximum(mass_squared(jet1 + jet2), 0) >= detector.min_hadronic_mass**2
    passed &= missing[0] >= detector.min_missing_momentum
    efficiencies = np.array([detector.electron_efficiency, detector.muon_efficiency, detector.tau_efficiency])
    found = rng.random(len(passed)) < efficiencies[measured.flavours]
    return {"acceptance": accepted, "cuts": passed, "efficiency": found}
