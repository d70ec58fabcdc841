"""The library's error and warning, and wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class TGCError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class TGCWarning(UserWarning):
    """The result stands, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a `TGCWarning` that points at the user's line rather than ours."""
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TGCWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    names = [str(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"


def unknown(kind: str, name: object, known: Iterable[object], remedy: str = "") -> TGCError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower_case = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    nearest = nearest or [each for each in by_lower_case if len(str(name)) > 2 and each.startswith(str(name).lower())]
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = listing(by_lower_case.values(), 30)
    return TGCError(f"Unknown {kind} {name!r}.{hint} Choose from: {choices}. {remedy}".rstrip())
