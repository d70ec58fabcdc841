"""Cut an LHE file into its header and its events, and have pylhe parse their lines.

No XML parser sees the file. Real headers are often not well-formed, a parser would expand entities, and pylhe's own
iterator ends a truncated file with a mere warning.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from ..core.checks import MAX_LHE_RECORD_BYTES
from ..core.errors import TGCError
from .text import without_fortran_exponents

_BLOCK = 2**16
_INIT = re.compile(r"^[ \t]*(?:<[^<>\n]*>[ \t]*)*<init(?:\s[^<>]*)?>", re.MULTILINE)
_INIT_END = re.compile(r"</init\s*>")
_EVENT = re.compile(r"<event(?:\s[^<>]*)?>")
_EVENT_END = re.compile(r"</event\s*>")
_END = re.compile(r"</LesHouchesEvents\s*>")
_WEIGHT = re.compile(r"""<wgt\s++(?:[^<>]*?\s)??id\s*=\s*["']([^"'<>]*)["'][^<>]*>([^<]*)""")
_WEIGHT_LIST = re.compile(r"<weights\s*>([^<]*)")


class Event(NamedTuple):
    """An event's number (from 1), pylhe's `LHEEventInfo` and `LHEParticle`s, and the text after them."""

    number: int
    info: Any
    particles: list[Any]
    tail: str


class Records:
    """The header, the beams and processes of the init block, and then the events of one stream."""

    def __init__(self, stream: IO[str]) -> None:
        import pylhe

        self._pylhe, self._stream = pylhe, stream
        self._buffer, self._position = "", 0
        header = self._until(_INIT, "the header")
        init = self._until(_INIT_END, "the <init> block")
        if header is None or init is None:
            raise TGCError("it has no complete <init> block, so it is cut short or is no LHE file. Check the file.")
        if "<!ENTITY" in header:
            raise TGCError("it declares XML entities, which are never expanded. Remove its <!DOCTYPE> declaration.")
        self.header = header + init
        try:
            rows = _rows(init)
            self.beams = pylhe.LHEInitInfo.fromstring(rows[0])
            self.processes = [pylhe.LHEProcInfo.fromstring(rows[1 + n]) for n in range(self.beams.numProcesses)]
        except (IndexError, OverflowError, ValueError) as error:
            raise TGCError(
                f"its <init> block is not ten numbers and then a line for each process ({error}). Mend the block."
            ) from error

    def _until(self, tag: re.Pattern[str], what: str) -> str | None:
        """The text up to the next `tag`, which is passed over; None at the end of the file."""
        while not (found := tag.search(self._buffer, self._position)):
            self._buffer, self._position = self._buffer[self._position :], 0
            if len(self._buffer) > MAX_LHE_RECORD_BYTES:
                raise TGCError(
                    f"{what} is longer than the limit of {MAX_LHE_RECORD_BYTES // 2**20} MiB for an LHE record. "
                    "Check the file for a missing tag."
                )
            # Growing reads keep the search linear in the length of a record.
            size = min(max(_BLOCK, len(self._buffer)), MAX_LHE_RECORD_BYTES + 1 - len(self._buffer))
            try:
                block = self._stream.read(size)
            except EOFError as error:
                raise TGCError(f"its gzip stream is cut short, at or soon after {what}. Copy it again.") from error
            if not block:
                return None
            self._buffer += block
        text, self._position = self._buffer[self._position : found.start()], found.end()
        return text

    def __iter__(self) -> Iterator[Event]:
        number = 0
        while (text := self._until(_EVENT_END, f"event {number + 1}")) is not None:
            number += 1
            before, *bodies = _EVENT.split(text)
            if "</LesHouchesEvents" in before or "<init" in text:
                raise TGCError(f"another file begins after event {number - 1}. Give the files as a list instead.")
            if "<eventgroup" in before:
                raise TGCError("it holds <eventgroup>s, whose events are not independent. Generate without them.")
            if len(bodies) != 1:
                raise TGCError(f"event {number} lacks its <event> or </event> tag. Mend the file.")
            yield self._parse(number, bodies[0])
        if _EVENT.search(self._buffer) or not _END.search(self._buffer):
            raise TGCError(
                f"it is cut short after {number} complete events. Copy or make it again; to use just those events, "
                "delete what follows the last </event> and add the line </LesHouchesEvents>."
            )

    def _parse(self, number: int, text: str) -> Event:
        rows = _rows(text)
        try:
            info = self._pylhe.LHEEventInfo.fromstring(rows[0])
            lines = rows[1 : 1 + info.nparticles]
            if len(lines) != info.nparticles or (
                len(rows) > 1 + len(lines) and len(rows[1 + len(lines)].split()) == 13
            ):
                raise ValueError(f"it announces {info.nparticles} particles and has {len(rows) - 1} lines")
            particles = [self._pylhe.LHEParticle.fromstring(line) for line in lines]
        except IndexError as error:
            raise TGCError(f"event {number} has a line with too few numbers. Mend or remove it.") from error
        except (OverflowError, ValueError) as error:
            raise TGCError(f"event {number} is malformed: {error}. Mend or remove it.") from error
        return Event(number, info, particles, text)


def _rows(text: str) -> list[str]:
    """The lines of numbers with which a block begins."""
    numbers = without_fortran_exponents(text.partition("<")[0])
    return [row for line in numbers.split("\n") if (row := line.strip()) and row[0] != "#"]


def event_weights(event: Event, wanted: list[str], declared: list[str]) -> list[float]:
    """The weights with these ids. An unlabelled <weights> list follows the order `declared` in the header."""
    pairs = [(name.strip(), value) for name, value in _WEIGHT.findall(event.tail)]
    if not pairs and (listed := _WEIGHT_LIST.search(event.tail)):
        if len(values := listed[1].split()) != len(declared):
            raise TGCError(
                f"event {event.number} lists {len(values)} weights but the header declares {len(declared)}, "
                "so they cannot be matched. Reweight the sample again."
            )
        pairs = list(zip(declared, values, strict=True))
    found = dict(pairs)
    if len(found) < len(pairs):
        for name, value in pairs:
            if name in wanted and value.strip() != found[name].strip():
                raise TGCError(f"event {event.number} has two weights with id {name!r}. Give each its own id.")
    with suppress(KeyError, ValueError):
        return [float(found[name]) for name in wanted]
    weights = []
    for name in wanted:
        try:
            weights.append(float(without_fortran_exponents(found[name])))
        except (KeyError, ValueError) as error:
            problem = "has no number for" if name in found else "lacks"
            raise TGCError(
                f"event {event.number} {problem} the weight with id {name!r}. Reweight the sample again, or name the "
                "ids to use with benchmarks=."
            ) from error
    return weights
