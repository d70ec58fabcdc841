"""What every format's reader is asked for, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..core.errors import TGCError
from ..core.monomials import Array

CHUNK_SIZE = 50_000

#: One value per event, or for an array column one row per event, padded with NaN.
Columns = dict[str, Array]


class Chunk(NamedTuple):
    """Consecutive events, and the number by which a message refers to each."""

    columns: Columns
    places: Array


@dataclass(frozen=True)
class Request:
    """The options that reach a reader. `mentioned` are the file's columns that the user's options name."""

    wanted: Callable[[str], bool] = lambda name: True
    mentioned: tuple[str, ...] = ()
    with_weights: bool = False
    benchmarks: tuple[str, ...] | None = None
    layout: str = "auto"
    tree: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    chunk_size: int = CHUNK_SIZE


@dataclass
class Run:
    """What the header of an LHE file says of its normalisation, and the reactions that its events show."""

    cross_section: float
    error: float
    weights_in_pb: bool
    announced: int | None
    reactions: set[tuple[int, ...]] = field(default_factory=set)


@dataclass
class Source:
    """An open file. A reader may complete these facts while its chunks are being read."""

    format: str
    chunks: Iterable[Chunk] = ()
    place: str = "row"
    #: Every column in the file, read or not.
    available: list[str] = field(default_factory=list)
    #: The file's own weights: column -> point, or the couplings of its ``weight[term]`` columns.
    benchmarks: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    couplings: tuple[str, ...] | None = None
    nominal: str | None = None
    generated_at: Mapping[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    run: Run | None = None
    #: The value of a column that events may lack, such as a third jet's; None for any other column.
    filler: Callable[[str], float | None] = lambda name: None


@contextmanager
def naming(what: object) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        yield
    except TGCError as error:
        raise TGCError(f"Cannot read {what}: {error}") from error


def refuse(bad: Array, places: Array, place: str, problem: str, remedy: str) -> None:
    """Raise an error that names the first bad event, if there is one."""
    if bad.any():
        others = " and others" if bad.sum() > 1 else ""
        raise TGCError(f"{problem} in {place} {places[bad.argmax()]}{others}. {remedy}")
