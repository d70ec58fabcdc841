"""The paper's settings and results. The results are only ever printed beside ours."""

from ...inference.records import Measured

REFERENCE = (
    "G. K. Fanourakis, D. Fassouliotis and S. E. Tzamarias, Accurate Estimation of the Trilinear Gauge Couplings "
    "Using Optimal Observables Including Detector Effects, DEMO-HEP 97/09"
)
SQRT_S, LUMINOSITY = 172.0, 10.0
COUPLINGS = ("alpha_wphi", "alpha_w", "alpha_bphi")
#: The coupling of the figures, and of the tests away from zero.
SHOWN = "alpha_wphi"

# The mean, the width and the width of the pulls, each with its error, by method, coupling and true value.
_RESULTS = {
    ("perfect", "alpha_wphi", 0.0): ((0.006, 0.02), (0.30, 0.02), None),
    ("perfect", "alpha_w", 0.0): ((0.01, 0.03), (0.55, 0.03), None),
    ("perfect", "alpha_bphi", 0.0): ((0.11, 0.08), (1.10, 0.05), None),
    ("naive", "alpha_wphi", 0.0): ((-0.07, 0.02), (0.35, 0.02), (1.10, 0.05)),
    ("naive", "alpha_w", 0.0): ((0.14, 0.04), (0.65, 0.03), (1.35, 0.06)),
    ("naive", "alpha_bphi", 0.0): ((0.001, 0.08), (1.14, 0.06), (1.03, 0.05)),
    ("binned", "alpha_wphi", 0.0): ((0.01, 0.02), (0.34, 0.02), (0.94, 0.05)),
    ("binned", "alpha_w", 0.0): ((0.007, 0.04), (0.60, 0.04), (1.02, 0.06)),
    ("binned", "alpha_bphi", 0.0): ((0.07, 0.10), (1.25, 0.08), (0.97, 0.05)),
    ("calibration", "alpha_wphi", 0.0): ((-0.01, 0.02), (0.33, 0.02), (1.05, 0.07)),
    ("calibration", "alpha_w", 0.0): ((0.05, 0.05), (0.56, 0.03), (0.95, 0.05)),
    ("calibration", "alpha_bphi", 0.0): ((0.08, 0.1), (1.25, 0.06), (0.90, 0.05)),
    ("binned", "alpha_wphi", -2.0): ((-1.99, 0.06), None, (0.96, 0.16)),
    ("binned", "alpha_wphi", 2.0): ((1.98, 0.06), None, (1.007, 0.16)),
    ("calibration", "alpha_wphi", -2.0): ((-1.99, 0.02), None, (0.9, 0.15)),
    ("calibration", "alpha_wphi", 2.0): ((2.024, 0.022), None, (0.88, 0.16)),
}
RESULTS = {
    case: {name: Measured(*pair) for name, pair in zip(("mean", "width", "pull_width"), row, strict=True) if pair}
    for case, row in _RESULTS.items()
}
