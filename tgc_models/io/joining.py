"""Normalise the files of a simulation, and join them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import TGCError, warn
from ..core.monomials import Array
from ..core.simulation import Simulation
from .source import Source

_SIGMAS = 5.0
_SLACK = 0.02
_CHOICE = (
    "Pass join='combine' if they are samples of the same process, whose cross-sections are averaged, or join='add' "
    "if they are different processes or parts of phase space, whose cross-sections add."
)


class Part(NamedTuple):
    """One file before any selection: its weights as a `Simulation` without columns, and for LHE the events' own."""

    name: str
    source: Source
    sample: Simulation
    nominal: Array


def _agree(a: float, b: float, error: float) -> bool:
    return abs(a - b) <= _SIGMAS * error + _SLACK * abs(b)


def _lhe_factor(part: Part, parts: Sequence[Part], rescaled: bool) -> float:
    """What takes an LHE file's weights to pb per event: they may average to its cross-section, or sum to it."""
    run, weights = part.source.run, part.nominal
    assert run is not None
    total, size = weights.sum(), len(weights)
    if total <= 0:
        raise TGCError(f"Cannot normalise {part.name}: its event weights sum to {total:g}. Check the file.")
    if not run.cross_section > 0:
        if run.weights_in_pb or rescaled:
            return 1 / size
        raise TGCError(f"{part.name} states no cross-section and its weights carry none. Give cross_section=.")
    siblings = [p for p in parts if p.source.run and p.source.run.cross_section == run.cross_section]
    together = sum(len(p.nominal) for p in siblings)
    if run.announced and together < run.announced:
        warn(
            f"The header of {part.name} announces {run.announced} events, but {together} were found. They are given "
            "its whole cross-section: if the others were removed by a cut, give cross_section=."
        )
    # Pieces of a sample whose weights sum to the cross-section do so only with the other pieces.
    counts = (1, size, together, run.announced or size)
    error = weights.std() / math.sqrt(size)
    fits = any(_agree(weights.mean() * n, run.cross_section, math.hypot(error * n, run.error)) for n in counts)
    if run.weights_in_pb and not (fits or rescaled or (np.abs(weights) == 1).all()):
        raise TGCError(
            f"{part.name} states a cross-section of {run.cross_section:g} pb, but its weights sum to {total:g} and "
            f"average to {weights.mean():g}. Give the right one with cross_section=."
        )
    return run.cross_section / total


def _default_join(parts: Sequence[Part]) -> str:
    first = parts[0]
    if not any(part.source.run or part.source.benchmarks or part.source.couplings is not None for part in parts):
        return "add"
    for part in parts[1:]:
        a, b = first.source.run, part.source.run
        if a is None or b is None:
            raise TGCError(f"{first.name} and {part.name} do not say whether they hold the same process. {_CHOICE}")
        if not a.reactions & b.reactions or first.source.metadata["sqrt_s"] != part.source.metadata["sqrt_s"]:
            raise TGCError(f"{first.name} and {part.name} differ in their final states or beam energies. {_CHOICE}")
        sizes = [float(p.sample.cross_section.at()) for p in (first, part)]
        error = math.hypot(a.error, b.error)
        if first.sample.generated_at != part.sample.generated_at:
            error = math.hypot(error, first.sample.cross_section_error(), part.sample.cross_section_error())
        if not _agree(sizes[0], sizes[1], error):
            raise TGCError(
                f"{first.name} and {part.name} have cross-sections of {sizes[0]:g} and {sizes[1]:g} pb. {_CHOICE}"
            )
    return "combine"


def join_parts(parts: Sequence[Part], join: str | None, cross_section: float | None) -> Simulation:
    """The weights of all events of all files, in pb and in the order of the files."""
    if empty := [part.name for part in parts if not len(part.sample) and (part.source.run or len(parts) == 1)]:
        raise TGCError(f"{empty[0]} holds no events. Check the file, or leave it out.")
    factors = [_lhe_factor(part, parts, cross_section is not None) if part.source.run else 1.0 for part in parts]
    parts = [
        part._replace(sample=part.sample.replace(weights=part.sample.weights * factor))
        for part, factor in zip(parts, factors, strict=True)
    ]
    samples = [part.sample for part in parts]
    whole = samples[0]
    if len(parts) > 1:
        combine = (join or _default_join(parts)) == "combine"
        whole = Simulation.combine(samples) if combine else Simulation.concatenate(samples)
    if cross_section is None:
        return whole
    if any(sample.generated_at != whole.generated_at for sample in samples):
        raise TGCError(
            "The files were generated at different couplings. Say where cross_section= holds with generated_at=."
        )
    total = float(whole.cross_section.at(whole.generated_at))
    if total <= 0:
        raise TGCError(f"The weights sum to {total:g}, so they cannot be scaled to a cross-section. Check them.")
    return whole.replace(weights=whole.weights * (cross_section / total))
