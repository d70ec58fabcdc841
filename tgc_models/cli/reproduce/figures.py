"""The paper's figures. As there, those of the observables are for alpha_wphi in the electron channel."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ... import plot, ww
from ...core.channel import Channel
from ...inference.result import FitResult, quiet_fit
from ...models.calibration import CalibrationModel
from ...report import drawing
from .experiment import METHODS, Experiment, Studies
from .published import COUPLINGS, SHOWN

NAMES = (
    "z_against_x.png",
    "a_against_phi.png",
    "calibration_curves.png",
    "expansion_points.png",
    "iteration.png",
    *(f"toys_{method}.png" for method in METHODS),
)
_POINTS = (-2.0, 0.0, 2.0)
_SAMPLE_EVENTS = 1000


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure((3.9 * columns, 3.2 * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns)


def _sample(experiment: Experiment, truth: float) -> tuple[Channel, pd.DataFrame]:
    """The electron channel at the luminosity that gives 1,000 events on average, and such a sample from the pool."""
    signal, point = experiment.simulation["e"], {SHOWN: truth}
    luminosity = _SAMPLE_EVENTS / float(signal.cross_section.at(point))
    events = experiment.pool["e"].sample(point, luminosity=luminosity, seed=experiment.seeds["figures"])
    return Channel("e", signal, ww.MatrixElement(), luminosity=luminosity), events


def expansion_fits(experiment: Experiment) -> dict[float, FitResult]:
    """Fits of the mean Modified Observable to one Standard Model sample, by expansion point."""
    channel, events = _sample(experiment, 0.0)
    return {
        point: quiet_fit(CalibrationModel([channel], [SHOWN], extended=False, expansion_point={SHOWN: point}), events)
        for point in _POINTS
    }


def _z_against_x(experiment: Experiment) -> Figure:
    figure, axes = _panels(2, 3)
    signal, element = experiment.simulation["e"], ww.MatrixElement()
    terms = element(signal.events).restrict([SHOWN]).coefficients
    rows = (("linear", 1, 2, (0.0, 0.12, 0.25, 1.0)), ("quadratic", 2, 1, (-2.0, -0.2, 0.25, 1.0)))
    for row, (term, own, other, edges) in zip(axes, rows, strict=True):
        x = terms[:, other] / terms[:, 0]
        for ax, low, high in zip(row, edges, edges[1:], strict=False):
            plot.observable_calibration(element, signal.select((low <= x) & (x < high)), SHOWN, term=term, ax=ax)
            ax.set_title(f"{SHOWN}, {low:g} ≤ x{other} < {high:g}")
            drawing.label(ax, f"x{own} = measured c{own}/c0", f"z{own} = mean true c{own}/c0")
    return figure


def _a_against_phi(experiment: Experiment) -> Figure:
    figure, axes = _panels(2, 2)
    for ax, point in zip(axes.flat, (1.0, 0.5, -0.5, -1.0), strict=True):
        plot.observable_calibration(ww.MatrixElement(), experiment.simulation["e"], SHOWN, at={SHOWN: point}, ax=ax)
        drawing.label(ax, "φ = measured y1/y0", "a = mean true y1/y0")
    return figure


def _calibration_curves(fits: Mapping[float, FitResult]) -> Figure:
    figure, axes = _panels(1, len(fits))
    for ax, fit in zip(axes, fits.values(), strict=True):
        plot.curves(fit.model, values=np.linspace(-3, 3, 121), ax=ax)  # type: ignore[arg-type]
    return figure


def _expansion_points(fits: Mapping[float, FitResult]) -> Figure:
    figure, axes = _panels(1, len(fits))
    for ax, fit in zip(axes, fits.values(), strict=True):
        plot.curves(fit, values=np.linspace(-1, 2, 121), ax=ax)
        # The fit takes the root on the expansion point's side of the curve's turn. The interval holds every root.
        ax.set_xlabel(f"{SHOWN}\n68%: {fit.interval(SHOWN).text}")
        drawing.headroom(ax, 0.45)
    return figure


def _iteration(experiment: Experiment) -> Figure:
    figure, axes = _panels(2, len(_POINTS))
    points = np.linspace(-3, 3, 25)
    for (upper, lower), truth in zip(axes.T, _POINTS, strict=True):
        channel, events = _sample(experiment, truth)
        model = CalibrationModel([channel], [SHOWN])
        fit = quiet_fit(model, events)
        steps = np.array([model.estimate_at(fit.data, {SHOWN: point})[SHOWN] - point for point in points])
        upper.plot(points, steps, "o", markersize=4)
        upper.set_xlim(1.05 * points[0], 1.05 * points[-1])
        upper.axhline(0, color=drawing.GREY, linewidth=0.8)
        upper.axvline(fit.values[SHOWN], color=drawing.GREY, linestyle=":")
        rootless = f"; {count} without a root" if (count := np.isnan(steps).sum()) else ""
        drawing.label(upper, "expansion point", "estimate − expansion point", f"true {SHOWN} = {truth:g}{rootless}")
        plot.iteration(fit, ax=lower)
    return figure


def _toys(studies: Studies, method: str) -> Figure:
    figure, axes = _panels(len(COUPLINGS), 3)
    for row, coupling in zip(axes, COUPLINGS, strict=True):
        plot.study(studies[method, coupling, 0.0], ax=row)
    figure.suptitle(f"{method} fits")
    return figure


def draw(experiment: Experiment, studies: Studies, fits: Mapping[float, FitResult]) -> Iterator[tuple[str, Figure]]:
    """Each figure with its file name."""
    figures = [
        _z_against_x(experiment),
        _a_against_phi(experiment),
        _calibration_curves(fits),
        _expansion_points(fits),
        _iteration(experiment),
        *(_toys(studies, method) for method in METHODS),
    ]
    return zip(NAMES, figures, strict=True)
