"""CSV, TSV and other text tables: find the delimiter and the header, and read the rows in chunks."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core import checks
from ..core.errors import TGCError, listing
from . import stamp
from .cells import Cells, is_data
from .source import Chunk, Request, Source
from .text import lines, open_text
from .weights import TERM_COLUMN

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 300
_MOST_CELLS_PER_CHUNK = 1_000_000
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)

Row = tuple[int, list[str]]


class Layout(NamedTuple):
    """The delimiter, the header's cells, and the header's line."""

    delimiter: str
    header: list[str]
    line: int


def _is_comment(line: str) -> bool:
    # A spreadsheet's error values, such as #N/A, are cells.
    return line.lstrip(' \t"').startswith("#") and not re.match(r'[ \t"]*#(N/A|[A-Z/0]+[!?])', line)


def _rows(text: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row that holds anything, with its line number and without empty cells at its end."""
    tidy = (line.replace("\t", " ").strip() + "\n" if delimiter == " " else line for line in text)
    reader = csv.reader(
        ("\n" if _is_comment(line) else line for line in tidy), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != ["\x1a"]:
                yield reader.line_num, cells
    except csv.Error as error:
        raise TGCError(f"line {reader.line_num} cannot be split into cells ({error}). Check its quotes.") from error


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def _layout(sample: Sequence[str], delimiter: str) -> Layout | None:
    """The header is the row of names, as wide as the data, above the first row with a number."""
    rows = [(line, _trimmed(cells)) for line, cells in _rows(sample, delimiter)]
    if not rows:
        return None
    data = [cells for _, cells in rows if is_data(cells)] or [rows[-1][1]]
    widths = Counter(len(cells) for cells in reversed(data))
    width = widths.most_common(1)[0][0]
    start = next((line for line, cells in rows if len(cells) >= width and is_data(cells)), None)
    above = [(line, cells) for line, cells in rows if start is None or line < start]
    headers = [(line, cells) for line, cells in above if len(cells) >= width and not is_data(cells)]
    if start is None:
        headers = headers[:1]
    elif not headers and not above:
        # numpy.savetxt writes the header as a comment.
        comments = [line.lstrip("# \t") if _is_comment(line) else "\n" for line in sample[:start]]
        headers = [(line, cells) for line, cells in list(_rows(comments, delimiter))[-1:] if len(cells) == width]
    if not headers or is_data(headers[-1][1]):
        return None
    line, header = headers[-1]
    if delimiter == " " and width == 1:
        header = [" ".join(header)]
    if width > 1 and len(headers) > 1 and headers[-2][0] == line - 1 and len(headers[-2][1]) == len(header):
        raise TGCError(
            f"lines {line - 1} and {line} both look like the header. Put # before a title or a row of units."
        )
    return Layout(delimiter, header, line)


def _find_layout(sample: Sequence[str], delimiter: str | None) -> Layout:
    if delimiter is None and sample and (hint := _EXCEL_HINT.fullmatch(sample[0])):
        delimiter = hint[1]
    single = None
    for candidate in _DELIMITERS if delimiter is None else (delimiter,):
        if (layout := _layout(sample, candidate)) is not None:
            if len(layout.header) > 1:
                return layout
            single = single or layout
    # A lone name that holds a delimiter is a row of several cells that we failed to split.
    if single is None or (delimiter is None and re.search(r"[,;|]", single.header[0])):
        raise TGCError(
            "no header was found: a text table needs a row with a name for each column above its numbers. "
            "Add one, or give delimiter=."
        )
    return single


def _folded(name: str) -> str:
    return "_".join(unicodedata.normalize("NFKC", name).lower().split())


def _names(layout: Layout, known: Sequence[str]) -> list[str]:
    """Names in lower case with _ for spaces, unless a `known` one is spelled otherwise or that would merge two."""

    def letters(name: str) -> str:
        return _folded(name).replace("_", "")

    counts = Counter(map(letters, layout.header))
    exact, spellings = set(known), {letters(name): name for name in reversed(known)}
    names = [
        name
        if name in exact or counts[letters(name)] > 1
        else spellings.get(letters(name), name if TERM_COLUMN.fullmatch(name) else _folded(name))
        for name in layout.header
    ]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise TGCError(f"the header in line {layout.line} repeats {listing(repeated)}. Give each column its own name.")
    return names


def _checked(rows: Iterable[Row], layout: Layout) -> Iterator[Row]:
    width = len(layout.header)
    for line, cells in rows:
        if line <= layout.line:
            continue
        if len(cells) < width or any(cells[width:]):
            cause = (
                "Is the file cut short? Put # before a remark." if len(cells) < width else "Check its decimal marks."
            )
            raise TGCError(
                f"line {line} has {len(cells)} cells, but the header in line {layout.line} has {width}. {cause}"
            )
        # Files joined with `cat` repeat their header.
        if width == 1 or cells[:width] != layout.header:
            yield line, cells


def _chunks(text: Iterator[str], request: Request, source: Source) -> Iterator[Chunk]:
    sample: list[str] = []
    filled = 0
    for line in text:
        sample.append(line)
        filled += bool(line.strip()) and not _is_comment(line)
        if filled == _SAMPLE_LINES:
            break
    announced, written, text_columns = None, tuple[str, ...](), tuple[str, ...]()
    if notes := [line for line in sample if line.startswith(stamp.CSV_PREFIX)]:
        note = notes[0].removeprefix(stamp.CSV_PREFIX)
        announced, written, text_columns = stamp.apply(note[: note.rfind("}") + 1], source)
    layout = _find_layout(sample, request.delimiter)
    names = _names(layout, (*written, *request.mentioned))
    # A column without a name is an index, as pandas writes it, or an empty margin.
    source.available = [name for name in names if name]
    wanted = {name: index for index, name in enumerate(names) if name and request.wanted(name)}
    converter = Cells(layout.delimiter, request.decimal, text_columns)
    rows = _checked(_rows(chain(sample, text), layout.delimiter), layout)
    size, total = min(request.chunk_size, max(1, _MOST_CELLS_PER_CHUNK // len(names))), 0
    while (chunk := list(islice(rows, size))) or not total:
        numbers = [line for line, _ in chunk]
        cells: dict[str, Sequence[str]] = {name: [row[index] for _, row in chunk] for name, index in wanted.items()}
        yield Chunk(converter.convert(cells, numbers), np.array(numbers, dtype=int))
        if not chunk:
            break
        total += len(chunk)
    if announced is not None and total != announced:
        raise TGCError(
            f"it was written with {announced} rows and now has {total}, so it is cut short or edited. "
            f"If that is meant, delete its line '{stamp.CSV_PREFIX}...'."
        )


@contextmanager
def open_source(path: Path, request: Request) -> Iterator[Source]:
    checks.choice("decimal", request.decimal, (None, ".", ","))
    delimiter = request.delimiter
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise TGCError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    with open_text(path, encoding=request.encoding) as stream:
        source = Source("csv", place="line")
        source.chunks = _chunks(lines(stream, comment="#"), request, source)
        yield source
