"""The studies' numbers, as text beside the paper's and as JSON."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from ...inference import moments, provenance
from ...inference.records import Measured
from ...inference.result import FitResult
from ...inference.study import Study
from .experiment import Experiment, Studies
from .published import LUMINOSITY, REFERENCE, RESULTS, SHOWN, SQRT_S

_VERSION = 1
_LEGEND = (
    "perfect: unbinned, on true momenta. naive: unbinned, on those of the 6C fit. calibration: Modified Observables. "
    "The paper's width is that of a Gaussian fit, like our core. Coverage is that of the 68.27% χ² interval, in which "
    "a failed toy is a miss; the other figures leave failed toys out. Our errors are those of the toys: the finite "
    "simulations add {floor:.1%} of a width to the error of each mean. The detector is not the paper's."
)


def _figures(study: Study) -> dict[str, Measured]:
    (coupling,) = study.couplings
    return {
        "mean": moments.mean(study.estimates[coupling]),
        "rms": study.rms(coupling),
        "core_width": study.core_width(coupling),
        "pull_width": study.pull_width(coupling),
        "coverage": study.coverage(coupling),
    }


def table1(studies: Studies) -> dict[str, dict[str, dict[str, float]]]:
    table: dict[str, dict[str, dict[str, float]]] = {}
    for (method, coupling, truth), study in studies.items():
        if not truth:
            table.setdefault(method, {})[coupling] = {name: each.value for name, each in _figures(study).items()}
    return table


def _block(studies: Studies) -> str:
    rows = []
    for case, study in studies.items():
        (method, coupling, truth), ours, theirs = case, _figures(study), RESULTS[case]
        paper = {name: f"{each.value:g} ± {each.error:g}" for name, each in theirs.items()}
        name = f"{coupling} = {truth:+g}" if truth else coupling
        widths = [ours["rms"], ours["core_width"]]
        rows.append([method, name, "ours", ours["mean"], *widths, ours["pull_width"], ours["coverage"]])
        rows[-1].append(int(study.failed.sum()))
        rows.append(["", "", "paper", paper["mean"], "", paper.get("width", ""), paper.get("pull_width", ""), "", ""])
    columns = ["method", "coupling", "", "mean", "RMS", "core width", "pull width", "coverage", "failed"]
    return str(pd.DataFrame([list(map(str, row)) for row in rows], columns=columns).to_string(index=False))


def _expected_events(experiment: Experiment) -> dict[str, float]:
    return {name: LUMINOSITY * float(each.cross_section.at()) for name, each in experiment.simulation.items()}


def text(experiment: Experiment, studies: Studies) -> str:
    expected = _expected_events(experiment)
    samples = (*experiment.simulation.values(), *experiment.pool.values())
    floor = math.sqrt(sum((LUMINOSITY * each.cross_section_error()) ** 2 for each in samples) / sum(expected.values()))
    counts = ", ".join(f"{count:.2f} {name}" for name, count in expected.items())
    failures = [
        f"Failed: {count} {method} fits at {coupling} = {truth:g} ({cause})"
        for (method, coupling, truth), study in studies.items()
        for cause, count in study.failures.items()
    ]
    parts = [
        textwrap.fill(f"The paper: {REFERENCE}.", 120),
        f"Table 1: {len(next(iter(studies.values())))} toys at zero couplings, with on average {counts} events",
        _block({case: study for case, study in studies.items() if not case[2]}),
        "Away from zero",
        _block({case: study for case, study in studies.items() if case[2]}),
        "\n".join(failures) or "No toy failed.",
        textwrap.fill(_LEGEND.format(floor=floor), 120),
    ]
    return "\n\n".join(parts) + "\n"


def details(experiment: Experiment, studies: Studies, fits: Mapping[float, FitResult]) -> dict[str, Any]:
    """What table1.json has no room for: its version, the settings, errors and failures, and the other results."""
    return {
        "format": "tgc_models reproduce",
        "version": _VERSION,
        "paper": REFERENCE,
        "seed": experiment.seed,
        "seeds": experiment.seeds,
        "generated_events": experiment.events,
        "sqrt_s": SQRT_S,
        "luminosity": LUMINOSITY,
        "detector": experiment.simulation["mu"].metadata["detector"],
        "expected_events": _expected_events(experiment),
        "studies": [
            {
                "method": case[0],
                "published": {name: asdict(each) for name, each in RESULTS[case].items()},
                "study": study.to_dict(),
            }
            for case, study in studies.items()
        ],
        "expansion_points": [{"segments": fit.interval(SHOWN).segments, "fit": fit.to_dict()} for fit in fits.values()],
        "versions": provenance.versions(),
    }
