"""e+e- → WW → l ν q q̄: amplitudes, generator, detector and kinematic fit."""

from .electroweak import Electroweak
from .generator import generate
from .matrix_element import MatrixElement
from .table import angles, true_events

__all__ = ["Electroweak", "MatrixElement", "angles", "generate", "true_events"]
