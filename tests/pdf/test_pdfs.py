"""Each trap that zfit sets for a custom PDF."""

import numpy as np
import pytest
import zfit
from scipy import stats

import tgc_models as tgc


@pytest.fixture
def a():
    return zfit.Parameter("a", 0.0, -5, 5)


@pytest.fixture
def signal(process):
    return process.simulate(5000, seed=1)


@pytest.fixture
def unbinned(process, signal, a):
    return tgc.pdf.QuadraticPDF({"a": a}, process.observable(signal.events), signal.weights * 100)


def test_the_density_is_the_ratio_to_zero_couplings(process, signal, unbinned, a):
    events = process.observable(signal.events.iloc[:5])
    a.set_value(0.7)
    rate = signal.cross_section.at({"a": 0.7})
    assert np.asarray(unbinned.pdf(unbinned.data(events))) == pytest.approx(events.at({"a": 0.7}) / rate)
    assert float(unbinned.get_yield().value()) == pytest.approx(100 * rate)


def test_a_sub_range_integral_and_sample_follow_the_simulation(signal, unbinned, a):
    limits = zfit.Space(unbinned.obs[0], 0.5, 10) * zfit.Space(unbinned.obs[1], -10, 10)
    a.set_value(0.7)
    weights, c1 = signal.weights.at({"a": 0.7}), signal.events["x"].to_numpy() + 0.2
    assert np.asarray(unbinned.integrate(limits)).item() == pytest.approx(weights[c1 > 0.5].sum() / weights.sum())
    assert np.asarray(unbinned.ext_integrate(limits)).item() == pytest.approx(100 * weights[c1 > 0.5].sum())
    zfit.settings.set_seed(1)
    drawn = np.asarray(unbinned.sample(4000, limits).value())[:, 0]
    assert drawn.min() >= 0.5
    assert drawn.mean() == pytest.approx(np.average(c1[c1 > 0.5], weights=weights[c1 > 0.5]), abs=4 * stats.sem(drawn))


def test_what_would_integrate_over_the_box_is_refused(unbinned):
    from hepstats.hypotests.calculators import AsymptoticCalculator
    from hepstats.hypotests.parameters import POI

    flat = zfit.pdf.ProductPDF([zfit.pdf.Uniform(-2, 2, obs=unbinned.space.with_obs(name)) for name in unbinned.obs])
    data = unbinned.sample(50)
    calls = [
        lambda: zfit.pdf.SumPDF([unbinned, flat], fracs=0.5),
        lambda: unbinned.to_binned(10),
        lambda: unbinned.create_projection_pdf(obs=unbinned.obs[0]),
        lambda: unbinned.numeric_integrate(unbinned.space),
        *(
            lambda loss=loss: AsymptoticCalculator(loss(unbinned, data), zfit.minimize.Minuit()).asimov_dataset(
                POI(unbinned.params["a"], 0.0)
            )
            for loss in (zfit.loss.ExtendedUnbinnedNLL, tgc.pdf.NLL)
        ),
    ]
    for call in calls:
        with pytest.raises(tgc.TGCError):
            call()


def test_no_event_is_out_of_range_and_no_events_give_a_finite_loss(process, unbinned):
    assert unbinned.data(process.observable({"x": [1e9, -1e9], "y": [0, 0]})).num_entries == 2
    empty = unbinned.data(process.observable({"x": [], "y": []}))
    assert float(tgc.pdf.NLL(unbinned, empty).value()) == pytest.approx(100)


def test_zfits_own_loss_agrees_with_ours(process, signal, unbinned, a):
    data = unbinned.data(process.observable(signal.sample(luminosity=100, seed=2)))
    losses = zfit.loss.ExtendedUnbinnedNLL(unbinned, data), tgc.pdf.NLL(unbinned, data)
    stock, ours = (float(loss.value(params={a: 0.8}) - loss.value(params={a: -0.1})) for loss in losses)
    assert ours == pytest.approx(stock)


YIELDS = tgc.Quadratic(["a"], np.array([[[10, 2, 1], [20, -3, 1], [5, 0, 2]], [[8, 1, 1], [30, 5, 1], [2, 1, 1]]]))


@pytest.fixture
def binned(a):
    edges = {"u": [0, 1, 4], "v": [0, 0.5, 1, 3]}
    obs = zfit.Space(
        list(edges), binning=[zfit.binned.VariableBinning(each, name=name) for name, each in edges.items()]
    )
    return tgc.pdf.BinnedProjectionPDF(
        {"a": a}, YIELDS, obs=obs, covariance=np.broadcast_to(0.3 * np.eye(3), (2, 3, 3, 3))
    )


@pytest.mark.parametrize("name", ["unbinned", "binned"])
def test_a_sampler_has_a_poisson_total_at_the_parameters_it_is_given(request, name, a):
    pdf = request.getfixturevalue(name)
    zfit.settings.set_seed(2)
    sampler, totals = pdf.create_sampler(), []
    for _ in range(100):
        sampler.resample(params={a: 2.0})
        totals.append(float(np.sum(sampler.values())) if name == "binned" else int(sampler.num_entries))
    with a.set_value(2.0):
        expected = float(pdf.get_yield().value())
    assert np.mean(totals) == pytest.approx(expected, abs=4 * np.sqrt(expected / 100))
    assert np.var(totals) / expected == pytest.approx(1, abs=4 * np.sqrt(2 / 100))


def test_unequal_bins_density_times_area_is_the_count_in_either_mode(binned, a):
    a.set_value(0.5)
    areas, loss, values = np.outer([1, 3], [0.5, 0.5, 2]), tgc.pdf.NLL(binned, binned.data(np.full((2, 3), 9.0))), []
    for graph in (True, False):
        with zfit.run.set_graph_mode(graph):
            assert np.asarray(binned.counts()) == pytest.approx(YIELDS.at({"a": 0.5}))
            assert np.asarray(binned.ext_pdf(binned.space)) * areas == pytest.approx(YIELDS.at({"a": 0.5}))
            assert (np.asarray(binned.pdf(binned.space)) * areas).sum() == pytest.approx(1)
            values.append(float(loss.value()))
    assert values[0] == pytest.approx(values[1], abs=1e-10)


def test_a_new_loss_keeps_the_mc_errors(binned):
    data, other = binned.data(np.full((2, 3), 9.0)), binned.data(np.full((2, 3), 20.0))
    renewed = float(tgc.pdf.NLL(binned, data).create_new(data=other).value())
    without = tgc.pdf.BinnedProjectionPDF(binned.params, YIELDS, obs=binned.space)
    assert renewed == pytest.approx(float(tgc.pdf.NLL(binned, other).value()))
    assert renewed < float(tgc.pdf.NLL(without, other).value()) - 1


def test_a_negative_bin_gives_a_large_loss_not_nan(a):
    pdf = tgc.pdf.BinnedProjectionPDF(a, tgc.Quadratic(["a"], [[1, -3, 1]]))
    loss = tgc.pdf.NLL(pdf, pdf.data([2]))
    a.set_value(1.0)
    assert 1e6 < float(loss.value()) < np.inf
    assert np.isfinite(loss.gradient()).all()


def test_the_gaussian_is_normalised_and_keeps_its_tails(a):
    prediction, covariance = tgc.Quadratic(["a"], [[1, 2, 1], [0, -1, 0.5]]), np.array([[0.01, 0.005], [0.005, 0.04]])
    pdf = tgc.pdf.CalibrationPDF({"a": a}, prediction, covariance)
    data = pdf.data([1.1, 0.2])
    for value in (0.0, 4.0):
        a.set_value(value)
        gaussian = stats.multivariate_normal(prediction.at({"a": value}), covariance)
        assert np.asarray(pdf.log_pdf(data)).item() == pytest.approx(gaussian.logpdf([1.1, 0.2]))
        assert float(tgc.pdf.NLL(pdf, data).value()) == pytest.approx(
            gaussian.logpdf(gaussian.mean) - gaussian.logpdf([1.1, 0.2])
        )
    zfit.settings.set_seed(3)
    drawn = np.asarray(pdf.sample(5000).value())
    assert np.cov(drawn.T) == pytest.approx(covariance, rel=4 * np.sqrt(2 / 5000), abs=4 * 0.02 / np.sqrt(5000))
    assert drawn.mean(axis=0) == pytest.approx(gaussian.mean, abs=4 * 0.2 / np.sqrt(5000))
    with pytest.raises(tgc.TGCError, match="asimov"):
        pdf.to_binned(10)
