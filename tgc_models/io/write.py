"""Write events and simulations as Parquet or CSV, whole or not at all."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ..core import checks
from ..core.errors import TGCError
from ..core.files import PathLike, atomic_path
from ..core.simulation import Simulation
from . import stamp
from .memory import simulation_columns
from .source import CHUNK_SIZE

_ENDINGS = {".parquet": None, ".pq": None, ".csv": ",", ".csv.gz": ",", ".tsv": "\t", ".tsv.gz": "\t"}


def write_events(events: pd.DataFrame | Mapping[str, Any], path: PathLike) -> None:
    """Write an event table, without its index, to a ``.parquet``, ``.csv[.gz]`` or ``.tsv[.gz]`` file."""
    if not isinstance(events, pd.DataFrame | Mapping):
        advice = " Use write_simulation, or pass its .events." if isinstance(events, Simulation) else ""
        raise TGCError(f"write_events takes a DataFrame or a dict of columns, not a {type(events).__name__}.{advice}")
    try:
        table = pd.DataFrame(events)
    except ValueError as error:
        raise TGCError(f"The columns of the events must be arrays of one length: {error}") from error
    _write(table, None, path)


def write_simulation(simulation: Simulation, path: PathLike) -> None:
    """Write a simulation as `write_events` does, with a column ``weight[term]``, in pb, for each term."""
    if not isinstance(simulation, Simulation):
        raise TGCError(f"write_simulation takes a Simulation, not a {type(simulation).__name__}. Use write_events.")
    checks.names("Column names", simulation.events.columns)
    _write(pd.DataFrame(simulation_columns(simulation), copy=False), simulation, path)


def _write(table: pd.DataFrame, simulation: Simulation | None, path: PathLike) -> None:
    ending = next((ending for ending in _ENDINGS if Path(path).name.lower().endswith(ending)), None)
    if ending is None:
        raise TGCError(f"Cannot tell the format of {path}. End its name in one of: {', '.join(_ENDINGS)}.")
    if not checks.names("Column names", table.columns):
        raise TGCError("The table has no columns, so there is nothing to write.")
    text_columns = [name for name in table.columns if table[name].dtype.kind not in "biuf"]
    note = stamp.encode(len(table), list(table.columns), simulation, text_columns)
    with atomic_path(path) as temporary:
        if (delimiter := _ENDINGS[ending]) is None:
            _write_parquet(table, note, temporary)
        else:
            _write_text(table, note, temporary, delimiter, text_columns)


def _write_parquet(table: pd.DataFrame, note: str, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        arrow = pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata({stamp.KEY: note})
        with open(path, "wb") as file:
            pq.write_table(arrow, file, row_group_size=CHUNK_SIZE, write_page_checksum=True)
    except pa.ArrowException as error:
        raise TGCError(f"A column cannot be written ({error}). Give each column one kind of value.") from error


def _write_text(table: pd.DataFrame, note: str, path: Path, delimiter: str, text_columns: list[str]) -> None:
    for name in text_columns:
        if not all(
            isinstance(cell, str) and not cell.startswith("#") and "\n" not in cell for cell in table[name].dropna()
        ):
            raise TGCError(f"Column {name!r} holds values that a text table cannot give back. Write Parquet instead.")
    # Single precision would come back as another double.
    table = table.astype({name: float for name in table.columns if table[name].dtype.kind == "f"})
    for name in text_columns:
        table[name] = table[name].astype(object).fillna("")
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        file.write(f"{stamp.CSV_PREFIX}{note}\n")
        table.to_csv(file, sep=delimiter, index=False, na_rep="nan", lineterminator="\n")
