from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tgc_models as tgc
from tgc_models import ww
from tgc_models.ww.tau import visible_products

PERFECT = ww.Detector.perfect()
MEASURING = replace(PERFECT, momenta="measured")


@pytest.fixture(scope="module")
def sample(signal):
    # Without the record of the generator's cut, a detector with no acceptance limit gives no warning.
    return signal.select(np.arange(len(signal)) < 30_000).replace(metadata={})


def assert_share(passed, probability):
    assert stats.binomtest(int(np.sum(passed)), len(passed), probability).pvalue > 1e-4


def assert_unit_gaussian(values):
    assert stats.kstest(values, "norm").pvalue > 1e-4


def opening_angle(p, q):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(p[:, 1:], q[:, 1:]), axis=1), (p * q)[:, 1:].sum(axis=1)))


def test_the_yields_are_the_papers(detected):
    for flavour, expected in (("mu", 15.35), ("e", 12.5), ("tau", 5.64)):
        channel = detected.select(f"flavour == '{flavour}'")
        assert 10 * channel.cross_section.at() == pytest.approx(expected, abs=30 * channel.cross_section_error())


def test_the_perfect_detector_only_shuffles_the_jets(sample, momentum):
    seen = PERFECT.simulate(sample, seed=1)
    np.testing.assert_array_equal(seen.weights.coefficients, sample.weights.coefficients)
    pd.testing.assert_frame_equal(ww.true_events(seen.events), sample.events)
    others = [name for name in sample.events if not name.startswith("jet")]
    pd.testing.assert_frame_equal(seen.events[others], sample.events[others])
    swapped = (seen.events.jet1_e != sample.events.jet1_e).to_numpy()[:, None]
    jets = momentum(sample.events, "jet1"), momentum(sample.events, "jet2")
    np.testing.assert_array_equal(momentum(seen.events, "jet1"), np.where(swapped, *jets[::-1]))
    np.testing.assert_array_equal(momentum(seen.events, "jet2"), np.where(swapped, *jets))
    assert_share(swapped, 0.5)


def test_resolutions_and_scale(sample, momentum):
    settings = {
        "jet_resolution": 0.5,
        "jet_angle_resolution": 1.0,
        "electron_resolution": 0.15,
        "muon_resolution": 0.002,
    }
    seen = replace(MEASURING, jet_scale=1.05, lepton_angle_resolution=0.3, **settings).simulate(sample, seed=1).events
    true = PERFECT.simulate(sample, seed=1).events  # one seed, so the jets are in the same order
    assert_unit_gaussian(np.log(seen.jet1_e / true.jet1_e / 1.05) * np.sqrt(true.jet1_e) / 0.5)
    ratios = np.log(seen.lepton_e / true.lepton_e)
    assert_unit_gaussian((ratios * np.sqrt(true.lepton_e) / 0.15)[true.flavour == "e"])
    assert_unit_gaussian((ratios / true.lepton_e / 0.002)[true.flavour == "mu"])
    for name, width in (("jet2", 1.0), ("lepton", 0.3)):
        angles = opening_angle(momentum(seen, name), momentum(true, name))
        assert stats.kstest(angles / width, "rayleigh").pvalue > 1e-4
    np.testing.assert_allclose(seen.filter(regex="^(lepton|neutrino|jet.)_pz").sum(axis=1), 0, atol=1e-9)


def test_charge_confusion_and_migration(sample):
    rates = {"charge_confusion": 0.1, "electron_muon_confusion": 0.05, "lepton_as_tau": 0.2, "tau_as_lepton": 0.6}
    events = replace(MEASURING, tau_decays=True, **rates).simulate(sample, seed=1).events
    assert_share(events.lepton_charge != events.true_lepton_charge, 0.1)
    muons, taus = (events.flavour[events.true_flavour == flavour] for flavour in ("mu", "tau"))
    assert_share(muons == "tau", 0.2)
    assert_share(muons == "e", 0.8 * 0.05)
    assert_share(taus != "tau", 0.6 * (0.178 + 0.174))


def test_tau_decays_leave_the_known_energy_fractions():
    visible, kinds = visible_products(np.tile([[50.0], [0], [30], [40]], 100_000), np.random.default_rng(1))
    leptonic, hadronic = visible[0, kinds < 2] / 50, visible[0, kinds == 2] / 50
    # The collinear spectrum of a fast tau's lepton is 5/3 − 3z² + 4z³/3; that of a two-body decay is flat.
    assert stats.kstest(leptonic, lambda z: 5 * z / 3 - z**3 + z**4 / 3).pvalue > 1e-4
    lowest = (0.775 / 1.777) ** 2
    assert stats.kstest(hadronic, "uniform", args=(lowest, 1 - lowest)).pvalue > 1e-4


def test_the_selection_is_the_stated_one(sample, momentum):
    cuts = {"lepton_min_angle": 20, "jet_min_angle": 25, "min_isolation": 30, "lepton_min_energy": 35}
    cuts |= {"tau_min_energy": 10, "min_hadronic_mass": 75, "min_missing_momentum": 33}
    smearing = replace(MEASURING, jet_resolution=0.8, tau_decays=True)
    events = smearing.simulate(sample, seed=1).events
    lepton, jet1, jet2 = (momentum(events, name) for name in ("lepton", "jet1", "jet2"))
    beam = np.array([[1.0, 0, 0, 1]])
    passed = np.abs(opening_angle(lepton, beam) - 90) < 70
    for jet in jet1, jet2:
        passed &= (np.abs(opening_angle(jet, beam) - 90) < 65) & (opening_angle(jet, lepton) > 30)
    passed &= lepton[:, 0] > np.where(events.flavour == "tau", 10, 35)
    passed &= (jet1 + jet2) ** 2 @ [1, -1, -1, -1] > 75**2
    passed &= np.linalg.norm((lepton + jet1 + jet2)[:, 1:], axis=1) > 33
    selected = replace(smearing, **cuts).simulate(sample, seed=1)
    pd.testing.assert_frame_equal(selected.events, events[passed].reset_index(drop=True))
    np.testing.assert_array_equal(selected.weights.coefficients, sample.weights.coefficients[passed])
    assert selected.metadata["cut_flow"]["cuts"] == passed.sum()


def test_weights_stay_with_their_events_across_batches(signal, detected):
    rows = pd.Index(signal.events.lepton_px).get_indexer(detected.events.true_lepton_px)
    np.testing.assert_array_equal(detected.weights.coefficients, signal.weights.coefficients[rows])
    prompt = detected.events.query("true_flavour == 'mu'")
    assert np.corrcoef(prompt.lepton_px, prompt.true_lepton_px)[0, 1] > 0.98


@given(seed=st.integers(0, 2**32), efficiency=st.floats(0, 1))
def test_a_lower_efficiency_keeps_a_subset_of_the_same_events(few, seed, efficiency):
    full, part = (ww.Detector(muon_efficiency=value).simulate(few, seed=seed).events for value in (1, efficiency))
    pd.testing.assert_frame_equal(part, full[full.true_lepton_e.isin(part.true_lepton_e)].reset_index(drop=True))
    assert (part.flavour != "mu").sum() == (full.flavour != "mu").sum()


def test_nothing_selected(few):
    assert len(ww.Detector(min_hadronic_mass=400).simulate(few, seed=1)) == 0


def test_the_background_depends_on_no_coupling_and_fits_badly(detected, momentum):
    generated = ww.background(6000, cross_section=0.5, flavours=["e", "tau"], seed=1)
    assert generated.couplings == ()
    assert generated.cross_section.at() == pytest.approx(0.5)
    assert set(generated.events.flavour) == {"e", "tau"}
    jets = momentum(generated.events, "jet1") + momentum(generated.events, "jet2")
    assert np.median(np.sqrt(jets**2 @ [1, -1, -1, -1])) == pytest.approx(91.19, abs=0.2)
    seen = ww.Detector().simulate(generated, seed=2)
    assert list(seen.events) == list(detected.events)
    assert seen.events.fit_chi2.median() > 2 * detected.events.fit_chi2.median()
    assert (ww.MatrixElement()(seen.events).at() > 0).all()


def test_an_acceptance_wider_than_the_generator_cut_is_reported(few):
    with pytest.warns(tgc.TGCWarning, match="electron_min_angle"):
        ww.Detector(lepton_min_angle=5).simulate(few, seed=1)


def test_below_threshold_the_measured_momenta_remain():
    sample = ww.generate(100, sqrt_s=158, seed=1)
    with pytest.raises(tgc.TGCError, match="momenta='measured'"):
        ww.Detector().simulate(sample, seed=1)
    assert len(ww.Detector(momenta="measured").simulate(sample, seed=1)) > 30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: ww.Detector(jet_resolution=80), "0.8 for 80%"),
        (lambda s: ww.Detector(muon_efficiency=92), "probability"),
        (lambda s: ww.Detector(momenta="fit"), "Did you mean 'fitted'"),
        (lambda s: ww.Detector().simulate(s.events, seed=1), "takes a Simulation"),
        (lambda s: ww.Detector().simulate(PERFECT.simulate(s, seed=1), seed=1), "already"),
        (lambda s: ww.Detector().simulate(s, seed=1, sqrt_s=172), "generated at 200"),
        (lambda s: ww.Detector().simulate(s.replace(metadata={}), seed=1), "Pass sqrt_s"),
        (lambda s: ww.Detector().simulate(s.replace(metadata={}), seed=1, sqrt_s=172), "exceeds sqrt_s"),
        (lambda s: ww.Detector().simulate(s.replace(metadata={}), seed=1, sqrt_s=400), "No event has more"),
        (lambda s: ww.background(10, cross_section=-1, seed=1), "cross_section"),
    ],
)
def test_bad_input(few, call, message):
    with pytest.raises(tgc.TGCError, match=message):
        call(few)
