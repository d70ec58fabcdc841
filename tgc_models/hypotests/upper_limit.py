"""hepstats' upper limit."""

import numpy as np
from hepstats import hypotests
from scipy import special
from scipy.interpolate import PchipInterpolator

from ..core import checks
from ..core.errors import TGCError

_BANDS = ("expected", "expected_p1", "expected_m1", "expected_p2", "expected_m2")


class UpperLimit(hypotests.UpperLimit):
    """A one-sided limit, with hepstats' arguments. Its own class returns None for every limit under NumPy 2.4."""

    def upperlimit(self, alpha: float = 0.05, CLs: bool = True, printlevel: int = 1) -> dict[str, float | None]:
        """The largest value that is not excluded: observed, expected, and the bands, None where beyond the scan."""
        checks.level(1 - alpha)
        p_values, (values, order) = self.pvalues(CLs), np.unique(self.poinull.values, return_index=True)
        curves = {"observed": p_values["cls" if CLs else "clsb"], **{name: p_values[name] for name in _BANDS}}
        limits: dict[str, float | None] = {}
        for name, curve in curves.items():
            # As a number of standard deviations, a p-value is nearly linear in the coupling.
            excess = special.ndtri(np.clip(np.asarray(curve)[order], 1e-15, 1 - 1e-15)) - special.ndtri(alpha)
            crosses = excess[-1] < 0 <= excess.max()
            limits[name] = float(PchipInterpolator(values, excess).roots(extrapolate=False).max()) if crosses else None
        if limits["observed"] is None:
            raise TGCError(f"The limit on {self.poinull.name} lies outside the scanned range. Widen the range.")
        if printlevel > 0:
            print(f"{self.poinull.name} < {limits['observed']:.4g} at {100 * (1 - alpha):g}% CL")
        return limits
