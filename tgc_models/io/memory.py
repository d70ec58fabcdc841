"""Tables that are in memory, and saved simulations."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core import archive, checks
from ..core.errors import TGCError
from ..core.monomials import Array
from ..core.simulation import Simulation
from .arrays import padded
from .source import Chunk, Columns, Request, Source
from .weights import term_columns


def as_array(name: str, values: Any) -> Array:
    """A column as NumPy has it: numbers with NaN for gaps, text as objects, lists padded to one length."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf" and values.ndim in (1, 2):
        return values
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) not in (1, 2):
        raise TGCError(f"column {name!r} must have a value or a list of numbers for each event.")
    series = (
        values if isinstance(values, pd.Series) else pd.Series(values.tolist() if hasattr(values, "tolist") else values)
    )
    series = series.infer_objects()
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan) if series.hasnans else series.to_numpy()
    array = series.to_numpy()
    if array.dtype.kind == "O" and len(array) and isinstance(array[0], list | tuple | np.ndarray):
        try:
            return padded(name, np.concatenate(list(array)).astype(float), np.array([len(row) for row in array]))
        except (TypeError, ValueError) as error:
            raise TGCError(f"column {name!r} must have a list of numbers for every event: {error}") from error
    return array


def simulation_columns(simulation: Simulation) -> dict[str, Any]:
    """The events, and a column for each term of the weights."""
    names = term_columns(simulation.couplings)
    if clash := [name for name in names if name in simulation.events.columns]:
        raise TGCError(f"The column name {clash[0]!r} is needed for the weights. Rename that column of the events.")
    return dict(simulation.events.items()) | dict(zip(names, simulation.weights.coefficients.T, strict=True))


@contextmanager
def open_source(item: Any, request: Request) -> Iterator[Source]:
    source = Source("tgc" if isinstance(item, Path) else "table")
    if isinstance(item, Path):
        item = archive.load(item)
        if not isinstance(item, Simulation):
            raise TGCError(f"it holds a {type(item).__name__}, not a Simulation. Read it with tgc_models.load.")
    if isinstance(item, Simulation):
        source.couplings, source.generated_at, source.metadata = item.couplings, item.generated_at, dict(item.metadata)
        item = simulation_columns(item)
    source.available = list(checks.names("Column names", [str(name) for name in item]))
    columns: Columns = {str(name): as_array(name, item[name]) for name in item if request.wanted(str(name))}
    sizes = {len(values): name for name, values in columns.items()}
    if len(sizes) > 1:
        lengths = " and ".join(f"{name!r} has {size}" for size, name in sizes.items())
        raise TGCError(f"its columns differ in length: {lengths}. Give each one value per event.")
    source.chunks = [Chunk(columns, np.arange(next(iter(sizes), 0)))]
    yield source
