import hist
import numpy as np
import pyhf
import pytest

import tgc_models as tgc


def by_hand(weights, x, **options):
    simulation = tgc.Simulation({"x": x}, tgc.Quadratic(["c"], weights))
    options = {"variables": ["x"], "bins": [[0, 1, 2, 3]], "bounds": {"c": (-0.5, 0.5)}} | options
    return tgc.BinnedModel([tgc.Channel("hand", simulation, luminosity=1.0)], **options)


def test_weights_1_1_10_have_variance_102():
    model = by_hand([[1, 0.1, 0], [1, 0, 0], [10, 0, 0]], [0.5, 0.5, 0.5])
    assert model.mc_variances()["hand"].tolist() == [102, 0, 0]


@pytest.mark.parametrize("c", [-2.0, 0.0, 0.7, 3.0])
def test_variance_is_the_sum_of_squared_weights_at_any_coupling(c):
    amplitudes = np.random.default_rng(1).normal(-1, 2, 30)
    weights = np.column_stack([np.ones(30), 2 * amplitudes, amplitudes**2])
    variance = by_hand(weights, np.full(30, 0.5)).mc_variances({"c": c})["hand"][0]
    assert variance == pytest.approx(((1 + c * amplitudes) ** 4).sum())


def test_a_bin_without_simulation_is_harmless_unless_it_holds_data():
    x = np.repeat([0.5, 2.5], 100)
    weights = np.column_stack([np.ones(200), x - 1.5, np.ones(200)])
    with_gap, without = by_hand(weights, x), by_hand(weights, x, bins=[[0, 1.5, 3]])
    assert tgc.fit(with_gap, [90, 0, 110]).values["c"] == pytest.approx(tgc.fit(without, [90, 110]).values["c"])
    with pytest.raises(tgc.TGCError, match="Bin 1 of 'hand' holds data but no simulation"):
        tgc.fit(with_gap, [90, 1, 110])


def test_a_negative_mean_is_named_with_its_range_and_excluded():
    yields = tgc.Quadratic(["c"], [[50, 0, 1], [1, -3, 1]])
    with pytest.warns(tgc.TGCWarning, match="bin 1 for c from 0.382 to 2.62"):
        model = tgc.BinnedModel.from_templates(yields)
    with pytest.warns(tgc.TGCWarning, match="another minimum"):
        result = tgc.fit(model, [50, 2])
    assert "bin 1" in result.warnings[0]
    assert 1.5 not in result.interval("c", 0.9999)
    assert np.isfinite(result.scan("c", [1.5]).q).all()
    with pytest.raises(tgc.TGCError, match=r"Bin 1 .* mean -1.25"):
        model.asimov({"c": 1.5})


def test_a_mean_that_is_negative_only_off_the_axes_is_named():
    with pytest.warns(tgc.TGCWarning, match="bin 0 around a = "):
        tgc.BinnedModel.from_templates(tgc.Quadratic(["a", "b"], [[10, 0, 0, 1, 5, 1]]))


def test_a_prediction_that_is_negative_everywhere_cannot_be_fitted():
    with pytest.warns(tgc.TGCWarning, match="bin 1"):
        model = tgc.BinnedModel.from_templates(tgc.Quadratic(["c"], [[50, 0, 1], [-1, 0, 0]]))
    with pytest.raises(tgc.TGCError, match="everywhere within the bounds"):
        tgc.fit(model, [50, 0])


def test_automatic_bins_keep_their_floor_under_heavy_tails():
    x = np.random.default_rng(1).standard_t(5, 60_000)

    def observable(events):
        return tgc.Quadratic(["c"], np.column_stack([np.ones(len(events)), events["x"], events["x"] ** 2]))

    simulation = tgc.Simulation({"x": x}, tgc.Quadratic(["c"], np.column_stack([np.ones(len(x)), x, x**2]) / len(x)))
    model = tgc.BinnedModel([tgc.Channel("tails", simulation, observable, luminosity=100.0)], min_effective=40)
    assert len(model.templates["tails"]) > 10
    for c in np.linspace(*model.bounds["c"], 173):
        assert (model.expected_counts({"c": c})["tails"] ** 2 / model.mc_variances({"c": c})["tails"]).min() > 39.9


def test_a_sample_too_small_for_its_bins_is_named(process):
    with pytest.warns(tgc.TGCWarning, match="worth only"):
        assert len(tgc.BinnedModel([process.channel(n=40)], ["a"]).templates["toy"]) == 1


def test_one_wild_weight_far_from_zero_does_not_cost_all_bins(process):
    signal = process.simulate(seed=1)
    coefficients = signal.weights.restrict(["a"]).coefficients.copy()
    coefficients[0, 2] = 0.02
    channel = tgc.Channel(
        "wild", signal.replace(weights=tgc.Quadratic(["a"], coefficients)), process.observable, luminosity=1.0
    )
    with pytest.warns(tgc.TGCWarning, match=r"worth only \d+ events at a = "):
        assert len(tgc.BinnedModel([channel]).templates["wild"]) > 10


def test_own_edges_bin_the_plane_of_c1_and_c2(process):
    channel, edges = process.channel(), [[-np.inf, -0.3, 0.1, 0.7, np.inf], [0, 0.1, 1]]
    model = tgc.BinnedModel([channel], ["a"], bins=edges)
    _, c1, c2 = process.observable(channel.signal.events).restrict(["a"]).coefficients.T
    expected = np.histogram2d(c1, c2, edges, weights=200 * channel.signal.weights.at({"a": 0.7}))[0]
    assert model.templates["toy"].at({"a": 0.7}) == pytest.approx(expected)
    assert (model.counts(channel.signal.events)["toy"] == np.histogram2d(c1, c2, edges)[0]).all()


def test_numbers_of_bins_give_equal_weights(process):
    means = tgc.BinnedModel([process.channel()], variables=["x", "y"], bins=(5, 2)).expected_counts()["toy"]
    assert means.sum(axis=1) == pytest.approx(np.full(5, 40), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": [[1.0, 0.0]]}, "increasing"),
        ({"bins": [[0, 1]] * 3}, "3 axes"),
        ({"bins": 10**6}, "limit of 100000"),
        ({"bins": [np.linspace(0, 1, 1000)] * 2}, "limit of 100000"),
        ({"bins": "fine"}, "bins must be"),
        ({"variables": ["X"]}, "Did you mean 'x'"),
        ({"bins": {"other": 5}}, "Unknown channel"),
    ],
)
def test_bad_bins_are_named(process, options, message):
    with pytest.raises(tgc.TGCError, match=message):
        tgc.BinnedModel([process.channel(n=500)], ["a"], **options)


@pytest.mark.parametrize(
    ("counts", "message"), [([1, 2, 3], "one count per bin"), ([1, -2], "negative"), ([1, np.nan], "NaN")]
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(tgc.TGCError, match=message):
        tgc.fit(tgc.BinnedModel.from_templates(tgc.Quadratic(["c"], [[5, 1, 1], [5, -1, 1]])), counts)


def test_ignored_mc_errors_that_matter_are_named(process):
    model = tgc.BinnedModel([process.channel(n=2000, luminosity=1000.0)], ["a"], mc_errors="off")
    with pytest.warns(tgc.TGCWarning, match="errors are too small"):
        tgc.fit(model, model.asimov())


def pyhf_minimum(workspace):
    workspace = pyhf.Workspace(workspace)
    pdf = workspace.model()
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-4))
    fitted, twice_nll = pyhf.infer.mle.fixed_poi_fit(1.0, workspace.data(pdf), pdf, return_fitted_val=True)
    # Ours leaves out the normalisation of each bin's Gaussian, whose width changes with the coupling.
    constants = pdf.constraint_logpdf(np.array(pdf.config.auxdata), np.array(pdf.config.suggested_init()))
    return twice_nll + 2 * constants, dict(zip(pdf.config.par_names, fitted, strict=True))


@pytest.mark.parametrize("with_systematics", [False, True])
def test_profiled_likelihood_agrees_with_pyhf(process, with_systematics):
    up, down = (process.simulate(800, seed=1, shift=shift) for shift in (0.1, -0.05))
    systematics = [
        tgc.Normalisation("lumi", 0.05),
        tgc.Normalisation("rate", 0.3, sample=0),
        tgc.Shape("scale", up=up, down=down),
    ]
    channel = process.channel(
        n=800, backgrounds=[process.background(300, seed=2)], systematics=systematics * with_systematics
    )
    model = tgc.BinnedModel([channel], ["a"], bins=[5], mc_errors="profiled")
    counts, values = [40, 55, 48, 70, 81], [-0.2, 0.3, 0.8]
    scan = tgc.fit(model, counts).scan("a", values)
    theirs = [pyhf_minimum(model.to_pyhf({"a": a}, data=counts)) for a in values]
    assert np.diff(scan.q) == pytest.approx(np.diff([each[0] for each in theirs]), abs=2e-3)
    for name in model.nuisances:
        assert scan.profiled[name] == pytest.approx([each[1][name] for each in theirs], abs=0.01)


def filled(simulation, point):
    axis = hist.axis.Regular(4, -1, 1, name="x")
    return hist.Hist(axis, storage=hist.storage.Weight()).fill(
        simulation.events["x"], weight=200 * simulation.weights.at(point)
    )


def test_histograms_at_benchmarks_give_the_model_of_the_events(process):
    channel = process.channel(backgrounds=[process.background(seed=2)])
    direct = tgc.BinnedModel([channel], ["a"], variables=["x"], bins=[np.linspace(-1, 1, 5)])
    points = [{"a": 0.0}, {"a": 1.0}, {"a": -1.0}]
    histograms, background = [filled(channel.signal, point) for point in points], filled(channel.backgrounds[0], {})
    model = tgc.BinnedModel.from_histograms(points, histograms, backgrounds=[background], reweighted=True)
    (ours,), (theirs,) = (each.to_hist({"a": 0.4}).values() for each in (model, direct))
    assert ours.values() == pytest.approx(theirs.values())
    assert ours.variances() == pytest.approx(theirs.variances(), rel=0.01)
    assert tgc.fit(model, theirs).values["a"] == pytest.approx(0.4, abs=1e-3)
    with pytest.raises(tgc.TGCError, match="other bin edges"):
        tgc.fit(model, hist.Hist(hist.axis.Regular(4, 0, 1)))


def test_independent_histograms_propagate_their_errors(process):
    points = [{"a": 0.0}, {"a": 1.0}, {"a": -1.0}]
    histograms = [filled(process.simulate(seed=seed), point) for seed, point in enumerate(points)]
    (variances,) = (
        tgc.BinnedModel.from_histograms(points, histograms, bounds={"a": (-1, 1)}).mc_variances({"a": 0.5}).values()
    )
    lagrange = np.array([0.75, 0.375, -0.125])
    assert variances == pytest.approx(lagrange**2 @ [each.variances() for each in histograms])


def test_templates_take_errors_backgrounds_and_systematics():
    """In one bin of many events the variances simply add."""
    yields = tgc.Quadratic(["c"], [[9000, 1000, 0]])
    systematics = [tgc.Normalisation("rate", 0.1, sample=0), tgc.Shape("scale", up=yields + 80, down=yields - 80)]
    model = tgc.BinnedModel.from_templates(
        yields, errors=[50], backgrounds=[[1000]], systematics=systematics, bounds={"c": (-2, 2)}
    )
    expected = np.sqrt(10_000 + 50**2 + (1000 * np.log(1.1)) ** 2 + 80**2) / 1000
    assert tgc.fit(model, [10_000]).errors["c"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*(effective simulated|own noise):tgc_models.TGCWarning")
def test_asimov_returns_its_point_even_with_a_sparse_bin():
    yields = tgc.Quadratic(["c"], [[40, 10, 5], [30, -8, 4], [5, 6, 20]])
    model = tgc.BinnedModel.from_templates(yields, errors=[3, 3, 5], bounds={"c": (0, 2)})
    result = tgc.fit(model, model.asimov({"c": 0.8}))
    assert result.values["c"] == pytest.approx(0.8, abs=1e-3 * result.errors["c"])
