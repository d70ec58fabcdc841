"""What a result records about how it was made, and its JSON form."""

import json
import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from .._version import __version__
from ..core.files import PathLike, atomic_path

JSON_VERSION = 1


@cache
def _installed() -> tuple[tuple[str, str], ...]:
    return tuple((name, metadata.version(name)) for name in ("numpy", "scipy", "pandas", "zfit", "hepstats"))


def versions() -> dict[str, str]:
    return {"tgc_models": __version__, "python": platform.python_version(), **dict(_installed())}


def plain(value: Any) -> Any:
    """The value in the types of strict JSON, where NaN and infinity are null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(document: Mapping[str, Any], path: PathLike) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(plain(document), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
