"""Find the files that the user means, and the reader for each."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from ..core import checks
from ..core.errors import TGCError
from ..core.simulation import Simulation
from .source import Request, Source
from .text import open_bytes, open_text

# Each module has `open_source(path, request)`, and is imported when a file needs it.
_READERS = {
    "lhe": "lhe",
    "root": "root",
    "parquet": "parquet",
    "csv": "delimited",
    "madminer": "madminer",
    "tgc": "memory",
}
_SIGNATURES = {b"root\0": "root", b"PAR1": "parquet", b"\x89HDF": "madminer", b"PK\x03\x04": "tgc"}
_REFUSED = {
    b"\x80\x02": "a pickle, which is never loaded",
    b"\x80\x03": "a pickle, which is never loaded",
    b"\x80\x04": "a pickle, which is never loaded",
    b"\x80\x05": "a pickle, which is never loaded",
    b"\x93NUMPY": "a NumPy array",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"HepMC::": "HepMC",
    b"version https://git-lfs": "a Git LFS pointer, not the file that it points to",
}


def _natural(path: str) -> list[Any]:
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", path))]


def _paths(given: str) -> list[Path]:
    text = os.path.expanduser(given)
    if os.path.isdir(text):
        raise TGCError(f"{given} is a folder. Name its files with a pattern such as {os.path.join(given, '*.lhe.gz')}.")
    if os.path.exists(text):
        return [Path(text)]
    if found := [path for path in glob.glob(text, recursive=True) if os.path.isfile(path)]:
        return [Path(path) for path in sorted(found, key=_natural)]
    remedy = "Only local files are read: copy it here first." if "://" in given else "Check the path."
    raise TGCError(f"No file matches {given}. {remedy}")


def inputs(given: Any) -> list[tuple[str, Any]]:
    """A name and a path or table for each input."""
    single = str | os.PathLike | Mapping | pd.DataFrame | Simulation
    items = [given] if isinstance(given, single) or not isinstance(given, Iterable) else list(given)
    if not items:
        raise TGCError("The list of files is empty. Give at least one.")
    found: list[tuple[str, Any]] = []
    seen = set()
    for index, item in enumerate(items):
        if not isinstance(item, single):
            raise TGCError(
                f"Give a path, a pattern, a DataFrame, a dict of arrays or a list of them, not {item!r:.60}."
            )
        if not isinstance(item, str | os.PathLike):
            found.append(("the table" if len(items) == 1 else f"table {index} of the list", item))
            continue
        for path in _paths(os.fspath(item)):
            if path.resolve() in seen:
                raise TGCError(f"{path} is listed twice, which would count its events twice. List it once.")
            seen.add(path.resolve())
            found.append((str(path), path))
    return found


def _detect(path: Path, encoding: str | None) -> str:
    """The format, by content: names are often wrong."""
    with open_bytes(path) as stream:
        start = stream.read(64)
    if not start:
        raise TGCError("it is empty. Check the job that wrote it.")
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    for signature, what in _REFUSED.items():
        if start.lstrip().startswith(signature):
            raise TGCError(f"it is {what}. Use LHE, ROOT, Parquet, CSV or MadMiner HDF5, or pass a DataFrame.")
    with open_text(path, encoding=encoding) as stream:
        text = stream.read(2048)
    return "lhe" if "<LesHouchesEvents" in text or text.lstrip()[:1] == "<" or ".lhe" in path.suffixes[-2:] else "csv"


def check_format(format: str | None) -> None:
    if format is not None:
        checks.choice("format", format, _READERS)


def open_source(item: Any, format: str | None, request: Request) -> AbstractContextManager[Source]:
    name = (format or _detect(item, request.encoding)) if isinstance(item, Path) else "tgc"
    if request.tree is not None and name != "root":
        raise TGCError("tree= is for ROOT files, and this is none. Leave the option out.")
    return import_module(f"{__package__}.{_READERS[name]}").open_source(item, request)
