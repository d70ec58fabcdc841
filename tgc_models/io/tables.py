"""Tables that hold no events, such as published measurements."""

from collections.abc import Sequence

import pandas as pd

from ..core.files import PathLike
from .read import read_events


def read_table(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table without gaps, in any supported format. With `columns`, just those, in that order and spelling."""
    return read_events(path, keep=columns, layout="generic", encoding=encoding, delimiter=delimiter, decimal=decimal)
