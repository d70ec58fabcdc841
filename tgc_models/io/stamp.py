"""The JSON note that marks a Parquet or CSV file as ours, and holds what its columns cannot."""

import json
from collections.abc import Mapping
from typing import Any

from .._version import __version__
from ..core import checks
from ..core.errors import TGCError
from ..core.quadratic import point_vector
from ..core.simulation import Simulation
from .source import Source

KEY = "tgc_models"
CSV_PREFIX = f"# {KEY} "
VERSION = 1


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TGCError(
        f"The metadata hold a {type(value).__name__}, which JSON cannot. Remove it, or use simulation.save()."
    )


def encode(rows: int, columns: list[str], simulation: Simulation | None, text_columns: list[str]) -> str:
    note: dict[str, Any] = {"version": VERSION, "written_by": __version__, "rows": rows}
    note |= {"columns": columns, "text": text_columns}
    if simulation is not None:
        note |= {key: getattr(simulation, key) for key in ("couplings", "generated_at", "metadata")}
    return json.dumps(note, default=_plain)


def apply(text: str | bytes, source: Source) -> tuple[int, tuple[str, ...], tuple[str, ...]]:
    """Put the note's facts on `source`, and return the number of rows, the columns, and those that hold text."""
    try:
        note = json.loads(text)
        if note["version"] > VERSION:
            raise TGCError(
                f"it has format version {note['version']} and this release reads up to {VERSION}. "
                f"Upgrade to tgc_models {note['written_by']} or later."
            )
        if "couplings" in note:
            source.couplings = checks.coupling_names(note["couplings"])
            point_vector(source.couplings, note["generated_at"])
            source.generated_at, source.metadata = note["generated_at"], dict(note["metadata"])
        return int(note["rows"]), checks.names("Columns", note["columns"]), checks.names("Columns", note["text"])
    except TGCError:
        raise
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        raise TGCError(f"its {KEY} note is damaged ({error!r}). Write the file again, or delete the note.") from error
