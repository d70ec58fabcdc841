"""Measure couplings on which a cross-section depends quadratically."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .core.errors import TGCError, TGCWarning

# These only take effect before TensorFlow is imported; a user's own settings win.
os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

if TYPE_CHECKING:
    from .core.archive import load
    from .core.channel import Channel, Normalisation, Shape
    from .core.quadratic import Quadratic
    from .core.simulation import Simulation

# Names are imported on first use, which keeps `import tgc_models` quick.
_HOMES = {
    "Channel": "core.channel",
    "Normalisation": "core.channel",
    "Shape": "core.channel",
    "Quadratic": "core.quadratic",
    "Simulation": "core.simulation",
    "load": "core.archive",
    "read_events": "io.read",
    "read_simulation": "io.read",
    "LearnedObservable": "observables.learned",
    "ConditionalMean": "observables.conditional_mean",
}
_SUBPACKAGES = ("ww",)

__all__ = [
    "Channel",
    "Normalisation",
    "Quadratic",
    "Shape",
    "Simulation",
    "TGCError",
    "TGCWarning",
    "__version__",
    "load",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
