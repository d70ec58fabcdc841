"""hepstats' calculators and confidence interval, for couplings. Importing this imports hepstats and zfit."""

from .calculators import AsymptoticCalculator, FrequentistCalculator
from .interval import ConfidenceInterval

__all__ = ["AsymptoticCalculator", "ConfidenceInterval", "FrequentistCalculator"]
