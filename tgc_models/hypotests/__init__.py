"""hepstats' calculators, interval and limit, for couplings. Importing this imports hepstats and zfit."""

from .calculators import AsymptoticCalculator, FrequentistCalculator
from .interval import ConfidenceInterval
from .upper_limit import UpperLimit

__all__ = ["AsymptoticCalculator", "ConfidenceInterval", "FrequentistCalculator", "UpperLimit"]
