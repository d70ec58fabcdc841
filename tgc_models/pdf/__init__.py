"""The zfit PDFs and their loss. Importing this imports zfit."""

from .binned import BinnedProjectionPDF
from .calibration import CalibrationPDF
from .loss import NLL
from .unbinned import QuadraticPDF

__all__ = ["NLL", "BinnedProjectionPDF", "CalibrationPDF", "QuadraticPDF"]
