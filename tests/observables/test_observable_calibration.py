import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from tgc_models import Simulation, TGCError
from tgc_models.observables.calibration import calibration_points
from tgc_models.report.observable_plots import observable_calibration


def chi_square(points):
    return np.sum(((points.true - points.predicted) / points.error) ** 2)


@pytest.mark.parametrize("weights", [{}, {"negative": 0.25}], ids=["unit", "signed"])
@pytest.mark.parametrize(
    "options", [{}, {"term": "quadratic"}, {"at": {"a": 1.0}}, {"at": {"a": 1.0}, "term": "quadratic"}]
)
def test_the_optimum_is_on_the_diagonal_and_a_naive_observable_is_not(toy, weights, options):
    sample = toy.smeared(100_000, 1, **weights)
    # The central 99.9% of χ² with 20 degrees of freedom.
    assert 5.4 < chi_square(calibration_points(toy.optimum, sample, "a", **options)) < 47.5
    assert chi_square(calibration_points(toy.naive, sample, "a", **options)) > 500


def test_backgrounds_count_among_the_events(toy, training_sample):
    background = Simulation(training_sample.events, training_sample.weights.at())
    alone, diluted = (calibration_points(toy.optimum, training_sample, "a", backgrounds=b) for b in ([], [background]))
    assert diluted.true == pytest.approx(alone.true / 2, abs=alone.error.min())


def test_a_constant_observable_gives_one_point(toy, training_sample):
    points = calibration_points(lambda events: toy.naive(events * 0), training_sample, "a")
    assert points.true == pytest.approx([training_sample.cross_section.coefficients[1]])


def test_the_plot_shows_the_points_and_keeps_names_as_text(toy, training_sample):
    name = r"$\nosuch{$"
    sample = training_sample.replace(weights=training_sample.weights.change_basis({name: {"a": 1.0}}))

    def observable(events):
        return toy.optimum(events).change_basis({name: {"a": 1.0}})

    ax = Figure().subplots()
    assert observable_calibration(observable, sample, name, at={name: 0.5}, ax=ax) is ax
    points = calibration_points(observable, sample, name, at={name: 0.5})
    assert np.array_equal(ax.lines[0].get_xydata(), np.column_stack([points.predicted, points.true]))
    assert name in ax.get_title()
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("coupling", "options", "message"),
    [("b", {}, "Unknown coupling"), ("a", {"term": "cubic"}, "Unknown term"), ("a", {"at": 1}, "by name")],
)
def test_bad_input(toy, training_sample, coupling, options, message):
    with pytest.raises(TGCError, match=message):
        observable_calibration(toy.optimum, training_sample, coupling, **options)
