"""The columns of the WW event table: filled from LHE events, and checked while the file's name is still known."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..core.errors import TGCError, listing
from ..core.monomials import Array
from .lhe_records import Event
from .source import Columns, refuse

PARTICLES = ("lepton", "neutrino", "jet1", "jet2")
PARTS = ("e", "px", "py", "pz")
MOMENTA = tuple(f"{particle}_{part}" for particle in PARTICLES for part in PARTS)
COLUMNS = (*MOMENTA, "lepton_charge", "flavour")
FLAVOURS = {11: "e", 13: "mu", 15: "tau"}

_HIGHEST_ENERGY = 5000.0  # GeV: above any e⁺e⁻ collider, and below the hardest particle of any event in MeV
_ESCAPE = "If these are not e+e- -> WW events, pass layout='generic'."


def _fermions(event: Event) -> list[Any] | None:
    """The lepton, neutrino, quark and antiquark, if they and photons make up the final state."""
    final = [p for p in event.particles if p.status == 1 and p.id != 22]
    leptons = [p for p in final if abs(p.id) in FLAVOURS]
    if len(final) != 4 or len(leptons) != 1:
        return None
    partner = -(leptons[0].id + (1 if leptons[0].id > 0 else -1))
    found = leptons + [p for ids in ((partner,), range(1, 6), range(-5, 0)) for p in final if p.id in ids][:3]
    return found if len(found) == 4 and found[1].id == partner and found[2].id > 0 > found[3].id else None


def _is_electron_positron(beams: Any) -> bool:
    return {beams.beamA, beams.beamB} == {11, -11}


def is_semileptonic(beams: Any, events: Sequence[Event]) -> bool:
    return _is_electron_positron(beams) and all(_fermions(event) for event in events)


def from_lhe(beams: Any, events: Sequence[Event]) -> Columns:
    if not _is_electron_positron(beams):
        raise TGCError(f"its beams are {beams.beamA} and {beams.beamB}, not an electron and a positron. {_ESCAPE}")
    rows, leptons = [], []
    for event in events:
        if (fermions := _fermions(event)) is None:
            raise TGCError(
                f"event {event.number} ends in {listing(p.id for p in event.particles if p.status == 1)}, not in a "
                "lepton, its neutrino, a quark and an antiquark. Generate semileptonic events alone, with the Ws "
                "decayed and taus not, or use read_events with layout='generic'."
            )
        along = next((p.pz for p in event.particles if p.id == 11 and p.status == -1), beams.beamA)
        # Half a turn about x. A mirror in z would flip the sign of the CP-odd couplings.
        turn = 1.0 if along > 0 else -1.0
        rows.append([(p.e, p.px, turn * p.py, turn * p.pz) for p in fermions])
        leptons.append(fermions[0].id)
    columns = dict(zip(MOMENTA, np.array(rows).reshape(len(rows), len(MOMENTA)).T, strict=True))
    columns["lepton_charge"] = -np.sign(np.array(leptons, dtype=np.int64))
    columns["flavour"] = np.array([FLAVOURS[abs(code)] for code in leptons], dtype=object)
    return columns


def resembles(names: Collection[str]) -> bool:
    """Whether a table is meant as a WW table: it lacks a column or two at most, or the unmeasured neutrino."""
    return sum(name not in names for name in COLUMNS if not name.startswith("neutrino")) <= 1


def checked(columns: Columns, places: Array, place: str, *, complete: bool) -> Columns:
    """The columns with tidy flavours and charges. With `complete`, none may be missing."""
    missing = [name for name in COLUMNS if name not in columns]
    if complete and missing and missing != [f"neutrino_{part}" for part in PARTS]:
        raise TGCError(
            f"it lacks the column {listing(missing, 18)} of the WW event table. Map yours with columns=, as in "
            f"{{{missing[0]!r}: 'its name in the file'}}. {_ESCAPE}"
        )
    columns = dict(columns)
    for name in COLUMNS[:-1]:
        if name in columns and len(places) and columns[name].dtype.kind not in "fiu":
            raise TGCError(f"column {name!r} holds {columns[name][0]!r} rather than numbers. Check the columns.")
        if name in columns and name.endswith("_e"):
            remedy = f"Are the momenta in MeV? Then pass units='MeV'. {_ESCAPE}"
            refuse(columns[name] > _HIGHEST_ENERGY, places, place, f"{name} exceeds {_HIGHEST_ENERGY:g} GeV", remedy)
    if "lepton_charge" in columns:
        remedy = "It is a charge, not a PDG code; drop unmeasured ones with select='lepton_charge != 0'."
        refuse(np.abs(columns["lepton_charge"]) != 1, places, place, "lepton_charge is not +1 or -1", remedy)
        columns["lepton_charge"] = columns["lepton_charge"].astype(np.int64)
    if "flavour" in columns:
        spellings, codes = np.unique(columns["flavour"].astype(str), return_inverse=True)
        tidy = np.array([name.strip().lower() for name in spellings], dtype=object)
        bad = ~np.isin(tidy, list(FLAVOURS.values()))[codes]
        remedy = f"Choose from: {listing(FLAVOURS.values())}. {_ESCAPE}"
        refuse(bad, places, place, f"the flavour {listing(tidy[codes[bad][:1]])!r} is unknown", remedy)
        columns["flavour"] = tidy[codes]
    return columns
