"""The report of fits and studies: a table, JSON, and one HTML page."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..core import checks
from ..core.errors import TGCError, TGCWarning, warn
from ..core.files import PathLike, atomic_path
from ..inference import provenance
from ..inference.result import METHODS, FitResult
from ..inference.study import Study
from . import drawing, fit_plots, page
from .fit_section import FitSection
from .study_section import StudySection

FORMAT, VERSION = "tgc_models report", 1


def _aligned(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@contextmanager
def _noting(notes: list[str], prefix: str) -> Iterator[None]:
    """Add each TGCWarning to the notes, and pass every warning on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TGCWarning)
        yield
    for each in caught:
        if not issubclass(each.category, TGCWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif (note := f"{prefix}{each.message}") not in notes:
            notes.append(note)
            warn(note)


class Report:
    """The report of a fit, of a study, or of a dict of them by label. Printing it gives the table of results.

    Args:
        results: What to report.
        title: The title of the page.
        levels: The confidence levels of the fits' intervals and contours; by default 68.27% and 95%.
        method: The intervals are ``"asymptotic"``, or from ``"toys"``.
        n: Toys per point, as in `FitResult.interval`.
        seed: The seed of those toys, and of those for the goodness of fit.
        contours: The pairs of couplings to draw; by default the three most correlated.
        warnings: Messages to show besides those that the results hold, such as a reader's.
        inputs: Text that tells how the results were made, such as an analysis file. It is kept in the report.
        executor: A `concurrent.futures` executor or a dask client for the toys.
        progress: Whether to show a progress bar; by default, on a terminal.
    """

    def __init__(
        self,
        results: FitResult | Study | Mapping[str, FitResult | Study],
        *,
        title: str = "Results",
        levels: drawing.Levels = drawing.LEVELS,
        method: str = "asymptotic",
        n: int | None = None,
        seed: int = 0,
        contours: Sequence[Sequence[str]] | None = None,
        warnings: Iterable[str] = (),
        inputs: str = "",
        executor: Any = None,
        progress: bool | None = None,
    ) -> None:
        lone = "study" if isinstance(results, Study) else "fit"
        given = dict(results) if isinstance(results, Mapping) else {lone: results}
        if not given or not all(isinstance(each, FitResult | Study) for each in given.values()):
            raise TGCError("A report needs the result of tgc.fit or tgc.run_toys, or a dict of them by label.")
        checks.names("The labels of a report", given)
        self._title, self._inputs, self._several = str(title), str(inputs), len(given) > 1
        self._levels, self._method = drawing.checked_levels(levels), checks.choice("method", method, METHODS)
        if not self._levels:
            raise TGCError("levels is empty. Give at least one, such as 0.95.")
        toys = {"n": n, "seed": seed, "executor": executor, "progress": progress}
        self._fits: dict[str, FitSection] = {}
        self._studies = {label: StudySection(each) for label, each in given.items() if isinstance(each, Study)}
        self._notes: list[str] = []
        for label, each in given.items():
            if isinstance(each, FitResult):
                with _noting(self._notes, self._prefix(label)):
                    self._fits[label] = FitSection.of(each, self._levels, contours, method, **toys)
        held = [(label, note) for label, section in self._sections().items() for note in section.warnings]
        known = {note for _, note in held}
        others = [note for note in ([warnings] if isinstance(warnings, str) else warnings) if note not in known]
        self._notes = list(
            dict.fromkeys([*others, *(self._prefix(label) + note for label, note in held), *self._notes])
        )

    def _prefix(self, label: str) -> str:
        return f"{label}: " if self._several else ""

    def _sections(self) -> dict[str, FitSection | StudySection]:
        return {**self._fits, **self._studies}

    def _results(self) -> tuple[list[str], list[list[str]]]:
        how = ", toys" if self._method == "toys" else ""
        header = ["fit", "coupling", "estimate", "profile", *(f"{drawing.percent(cl)} CL{how}" for cl in self._levels)]
        rows = [[label, *row] for label, section in self._fits.items() for row in section.rows()]
        first = 0 if self._several else 1
        return header[first:], [row[first:] for row in rows]

    def _descriptions(self) -> list[str]:
        return [self._prefix(label) + section.description for label, section in self._fits.items()]

    def to_dict(self) -> dict[str, Any]:
        """Each result's `to_dict` by label, with a fit's intervals, goodness of fit and impacts; and every warning."""
        return provenance.plain(
            {
                "format": FORMAT,
                "version": VERSION,
                "title": self._title,
                "fits": {label: section.to_dict() for label, section in self._fits.items()},
                "studies": {label: section.to_dict() for label, section in self._studies.items()},
                "warnings": self._notes,
                "inputs": self._inputs,
            }
        )

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` to a file, atomically."""
        provenance.write_json(self.to_dict(), path)

    def _scans(self) -> Iterator[str]:
        free = {label: drawing.free_couplings(section.result) for label, section in self._fits.items()}
        for name in dict.fromkeys(name for names in free.values() for name in names):
            results = {label: self._fits[label].result for label, names in free.items() if name in names}
            drawn = results if self._several else next(iter(results.values()))
            yield page.figure(f"Scan of {name}", fit_plots.scan, drawn, name, levels=self._levels)

    def to_html(self, path: PathLike) -> None:
        """Write one page that holds its own plots, and needs no other file and no network."""
        parts = []
        if self._fits:
            parts += [*(page.element("p", each) for each in self._descriptions()), page.table(*self._results())]
        parts += [page.notices(self._notes), page.gallery("Profile scans, with χ² levels", self._scans())]
        for label, section in self._sections().items():
            recorded = section.to_dict()
            settings = json.dumps(
                {key: recorded[key] for key in ("settings", "versions")}, indent=2, ensure_ascii=False
            )
            parts += [page.element("h2", label) if self._several else "", *section.html()]
            parts.append(page.folded("Settings and versions", settings))
        parts.append(page.folded("Inputs", self._inputs) if self._inputs else "")
        with atomic_path(path) as temporary:
            temporary.write_text(page.document(self._title, parts), encoding="utf-8")

    def __repr__(self) -> str:
        blocks = ["\n".join(self._descriptions()), _aligned(*self._results())] if self._fits else []
        for label, section in self._studies.items():
            blocks += [self._prefix(label) + section.description, _aligned(*section.table())]
        return "\n\n".join(blocks)
