"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..core import checks
from ..core.errors import TGCError
from ..core.monomials import Array
from . import stamp
from .arrays import padded
from .source import Chunk, Request, Source


def _is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _is_readable(kind: Any) -> bool:
    if _is_list(kind):
        return any(test(kind.value_type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean))
    return not pa.types.is_nested(kind)


def _array(name: str, column: Any) -> Array:
    if _is_list(column.type):
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        return padded(name, column.flatten().to_numpy(zero_copy_only=False), lengths)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.float64())
    return column.to_numpy(zero_copy_only=False)


def _flat(table: Any) -> Any:
    """The fields of a record become columns of their own: ``jet.pt`` is ``jet_pt``."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        whole = set(table.column_names)
        table = table.flatten()
        table = table.rename_columns([n if n in whole else n.replace(".", "_") for n in table.column_names])
    return table


def _chunks(file: Any, request: Request, source: Source) -> Iterator[Chunk]:
    empty = file.schema_arrow.empty_table()
    stored: dict[str, str] = {}
    for name in checks.names("Column names", empty.column_names):
        if not name.startswith("__index_level_"):
            stored |= {field.name: name for field in _flat(empty.select([name])).schema if _is_readable(field.type)}
    source.available = list(stored)
    names = [name for name in stored if request.wanted(name)] or source.available[:1]
    batches = file.iter_batches(request.chunk_size, columns=list(dict.fromkeys(stored[name] for name in names)))
    start = 0
    for table in (pa.Table.from_batches([batch]) for batch in batches) if file.metadata.num_rows else [empty]:
        flat = _flat(table)
        columns = {name: _array(name, flat[name].combine_chunks()) for name in names}
        yield Chunk(columns, np.arange(start, start + len(table)))
        start += len(table)


@contextmanager
def open_source(path: Path, request: Request) -> Iterator[Source]:
    source = Source("parquet")
    try:
        with open(path, "rb") as stream:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            if note := (file.schema_arrow.metadata or {}).get(stamp.KEY.encode()):
                stamp.apply(note, source)
            source.chunks = _chunks(file, request, source)
            yield source
    except (pa.ArrowException, OSError) as error:
        raise TGCError(f"it is cut short, damaged or not Parquet ({error}). Copy or make it again.") from error
