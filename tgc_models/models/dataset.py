"""Data in the form that one model fits."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.archive import Saveable
from ..likelihood.joint import Data


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Saveable):
    """Observed, Asimov or toy data, already projected by a model. It goes wherever data go.

    `kind` is ``"observed"``, ``"asimov"`` or ``"toy"``, and `truth` the point at which the latter two were made.
    """

    _data: Data
    _key: str
    kind: str
    truth: Mapping[str, float] | None
    seed: int | None = None
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Dataset({self.kind}{'' if self.truth is None else f', truth={dict(self.truth)}'})"
