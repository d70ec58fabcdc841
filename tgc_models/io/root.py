"""ROOT trees and RNTuples, through uproot."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from ..core.errors import TGCError, listing, unknown
from ..core.monomials import Array
from .arrays import padded
from .source import Chunk, Columns, Request, Source

_TABLES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (MemoryError, TGCError):
        raise
    except Exception as error:  # uproot and its decompressors share no base class for a bad file
        reason = " ".join(str(error).split())[:200]
        raise TGCError(f"it is cut short, damaged or not ROOT ({reason}). Copy or make it again.") from error


def _table(file: Any, tree: str | None) -> Any:
    names = list(dict.fromkeys(name for name, kind in file.classnames(cycle=False).items() if kind in _TABLES))
    if tree is not None and tree not in names:
        raise unknown("tree", tree, names)
    if tree is None and len(names) != 1:
        remedy = "Choose one with tree=." if names else "Histograms go to BinnedModel.from_templates instead."
        raise TGCError(f"it holds {len(names)} trees or RNTuples ({listing(names)}). {remedy}")
    return file[tree or names[0]]


def _is_plain(branch: Any) -> bool:
    """Numbers, text or lists of numbers. For a C++ object uproot would run code made from the file's own account."""
    kinds, how = uproot.interpretation, branch.interpretation
    if isinstance(how, kinds.jagged.AsJagged):
        how = how.content
    return isinstance(how, kinds.numerical.Numerical | kinds.strings.AsStrings)


def _columns(name: str, array: Any) -> Columns:
    if array.fields:
        return {
            key: value for field in array.fields for key, value in _columns(f"{name}_{field}", array[field]).items()
        }
    if array.ndim > 2:
        return {}
    values: Array = ak.to_numpy(ak.fill_none(ak.flatten(array, axis=-1) if array.ndim == 2 else array, np.nan))
    if array.ndim == 2:
        return {name: padded(name, values, ak.to_numpy(ak.num(array)))} if values.dtype.kind in "biuf" else {}
    return {name: values.astype(object) if values.dtype.kind == "U" else values}


def _chunks(table: Any, request: Request, source: Source) -> Iterator[Chunk]:
    with _as_damage():
        # A column's name, such as Jet_PT for Jet.PT, and the branch or top-level field that holds it.
        if isinstance(table, uproot.TTree):
            holders = {b.name.replace(".", "_"): b for b in table.values() if not b.branches and _is_plain(b)}
        else:
            holders = {key.replace(".", "_"): table[key.partition(".")[0]] for key in table.keys()}  # noqa: SIM118
    source.available = list(holders)
    needed = [name for name in holders if request.wanted(name)] or source.available[:1]
    branches = {holders[name].name.replace(".", "_"): holders[name] for name in needed}
    for start in range(0, max(table.num_entries, 1), request.chunk_size):
        stop = min(start + request.chunk_size, table.num_entries)
        columns: Columns = {}
        with _as_damage():
            for name, branch in branches.items():
                # Branch by branch: a list of names would be evaluated as expressions.
                columns |= _columns(name, branch.array(entry_start=start, entry_stop=stop))
        yield Chunk(columns, np.arange(start, stop))


@contextmanager
def open_source(path: Path, request: Request) -> Iterator[Source]:
    # An open file, so that uproot takes no part of the name for a URL or a tree.
    with open(path, "rb") as stream:
        with _as_damage():
            table = _table(uproot.open(stream, array_cache=None), request.tree)
        source = Source("root", place="entry")
        source.chunks = _chunks(table, request, source)
        yield source
