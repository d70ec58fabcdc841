"""Columns with a list of numbers per event."""

import numpy as np

from ..core.errors import TGCError
from ..core.monomials import Array

MAX_PADDED_VALUES = 2**28


def padded(name: str, flat: Array, lengths: Array) -> Array:
    """The lists, given end to end with their lengths, as rows that are filled up with NaN."""
    width = int(lengths.max(initial=0))
    if width * len(lengths) > MAX_PADDED_VALUES:
        raise TGCError(
            f"column {name!r} has up to {width} entries per event, which passes the limit of {MAX_PADDED_VALUES} "
            "values in a chunk. Lower chunk_size=, or leave the column out with keep=."
        )
    rows = np.full((len(lengths), width), np.nan)
    rows[np.arange(width) < lengths[:, None]] = flat
    return rows
