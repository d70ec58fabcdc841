import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tgc_models as tgc
from tgc_models import ww

# Cuts on measured quantities and wrong lepton identities would distort the pulls.
NO_SELECTION = dict.fromkeys(
    (
        *("lepton_min_angle", "jet_min_angle", "min_isolation", "lepton_min_energy", "tau_min_energy"),
        *("min_hadronic_mass", "min_missing_momentum", "electron_muon_confusion", "lepton_as_tau", "tau_as_lepton"),
    ),
    0.0,
) | dict.fromkeys(("electron_efficiency", "muon_efficiency", "tau_efficiency"), 1.0)


def mass(p):
    return np.sqrt(p[..., 0] ** 2 - (p[..., 1:] ** 2).sum(axis=-1))


def fitted_with_pulls(sample, **resolutions):
    detector = ww.Detector(**NO_SELECTION, **resolutions)
    return ww.kinematic_fit(detector.simulate(sample, seed=1).events, sqrt_s=172, detector=detector, pulls=True)


def test_pulls_are_unit_gaussians(on_shell):
    events = fitted_with_pulls(on_shell)
    pulls = events.filter(like="pull_")
    assert pulls.shape == (len(on_shell), 9)
    for name in pulls:
        values = pulls[name].dropna()
        assert len(values) > 0.6 * len(events)
        # Pulls are Gaussian to first order in the resolution, which is 12% for a jet's energy.
        assert values.mean() == pytest.approx(0, abs=0.12), name
        assert values.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(values)) + 0.12**2), name


def test_with_fine_resolutions_pulls_and_chi2_follow_their_distributions_exactly(on_shell):
    fine = {"jet_resolution": 0.04, "electron_resolution": 0.01, "muon_resolution": 5e-5, "jet_angle_resolution": 0.1}
    events = fitted_with_pulls(on_shell, **fine, lepton_angle_resolution=0.02)
    for name in events.filter(like="pull_"):
        assert stats.kstest(events[name].dropna(), "norm").pvalue > 1e-4, name
    for flavour, ndf in (("e", 3), ("mu", 3), ("tau", 2)):
        rows = events[events.flavour == flavour]
        assert (rows.fit_ndf == ndf).all()
        assert stats.kstest(rows.fit_chi2, "chi2", args=(ndf,)).pvalue > 1e-4, flavour


@pytest.mark.parametrize("n", [24, pytest.param(500, marks=pytest.mark.study)])
def test_against_scipys_constrained_minimiser(detected, momentum, n):
    scipy_fit = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "pipeline.py"))["scipy_fit"]
    events = detected.events[:n]
    assert set(events.flavour) == {"e", "mu", "tau"}
    names = ("lepton", "neutrino", "jet1", "jet2")
    fitted = np.stack([momentum(events, name) for name in names], axis=1)
    same = 0
    for row, event in enumerate(events.itertuples()):
        chi2, momenta = scipy_fit(event, 172, ww.Detector())
        assert event.fit_chi2 < chi2 + 1e-5
        if event.fit_chi2 > chi2 - 1e-5:
            np.testing.assert_allclose(fitted[row], momenta, atol=0.02)
            same += 1
    print(f"SciPy finds the same minimum in {same} of {n} events")
    assert same >= 0.95 * n  # from its single start SciPy may stop in a higher minimum


@given(sqrt_s=st.floats(161, 500), w_mass=st.floats(79, 80.4), seed=st.integers(0, 1000))
def test_fitted_events_meet_the_constraints(momentum, sqrt_s, w_mass, seed):
    sample = ww.background(40, sqrt_s=sqrt_s, seed=seed)
    events = ww.Detector(w_mass=w_mass).simulate(sample, seed=seed).events
    p = np.array([momentum(events, name) for name in ("lepton", "neutrino", "jet1", "jet2")])
    np.testing.assert_allclose(p.sum(axis=0) - [sqrt_s, 0, 0, 0], 0, atol=1e-8)
    np.testing.assert_allclose([mass(p[0] + p[1]), mass(p[2] + p[3])], w_mass)
    np.testing.assert_allclose(p[..., 0], np.linalg.norm(p[..., 1:], axis=-1))


def test_exact_measurements_are_left_alone(on_shell, momentum):
    events = on_shell.events[:500]
    fitted = ww.kinematic_fit(events.drop(columns=events.filter(like="neutrino").columns), sqrt_s=172)
    # A Breit-Wigner of any width has a few events in its tails.
    assert np.quantile(np.abs(momentum(fitted, "neutrino") - momentum(events, "neutrino")), 0.95) < 0.01


def test_the_fit_improves_the_jet_energies(detected, momentum):
    true, measured, fitted = (
        np.maximum(detected.events[f"{prefix}jet1_e"], detected.events[f"{prefix}jet2_e"])
        for prefix in ("true_", "measured_", "")
    )
    assert np.median(np.abs(fitted - true)) < 0.6 * np.median(np.abs(measured - true))


def test_a_taus_energy_is_not_used(detected):
    taus = detected.events.query("flavour == 'tau'")[:200]
    halved = taus.assign(**{name: taus[name] / 2 for name in taus.filter(like="measured_lepton")})
    np.testing.assert_allclose(ww.kinematic_fit(halved, sqrt_s=172).lepton_e, taus.lepton_e, rtol=1e-5)


def test_data_get_the_same_fit_as_simulation(detected):
    events = detected.events[5:500:2]
    columns = ["lepton_charge", "flavour", *events.filter(like="measured_")]
    data = events[columns].rename(columns=lambda name: name.removeprefix("measured_")).assign(run=7)
    before = data.copy()
    fitted = ww.kinematic_fit(data, sqrt_s=172)
    pd.testing.assert_frame_equal(data, before)
    assert (fitted.pop("run") == 7).all()
    pd.testing.assert_frame_equal(fitted, events[fitted.columns])
    assert ww.kinematic_fit(data[:0], sqrt_s=172).empty


def test_failed_fits_are_counted_and_reported(signal):
    events = signal.events[:3000].copy()
    for part in ("e", "px", "py", "pz"):  # no W decays into two jets along one line
        events.loc[100:119, f"jet2_{part}"] = events.loc[100:119, f"jet1_{part}"]
    with pytest.warns(tgc.TGCWarning, match="failed for 20 of 3000 events, first in row 100"):
        fitted = ww.kinematic_fit(events, sqrt_s=172)
    assert list(fitted.index[~fitted.fit_converged]) == list(range(100, 120))
    with pytest.raises(tgc.TGCError, match="fit_converged"):
        ww.MatrixElement()(fitted)


def test_the_detector_counts_the_events_it_loses_in_the_fit():
    # Exact energies leave little room for the off-shell Ws of the threshold.
    rigid = ww.Detector(jet_resolution=0, muon_resolution=0, electron_resolution=0)
    with pytest.warns(tgc.TGCWarning, match="fit failed") as caught:
        seen = rigid.simulate(ww.generate(2000, sqrt_s=161, seed=1), seed=1)
    failed, flow = seen.metadata["failed_fits"], seen.metadata["cut_flow"]
    assert f"{failed} of {flow['efficiency']}" in str(caught[0].message)
    assert flow["efficiency"] - failed == flow["fit"] == len(seen)
    assert seen.events.notna().all(axis=None)


def test_a_wrong_energy_is_noticed(detected):
    with pytest.warns(tgc.TGCWarning, match="median χ²"):
        ww.kinematic_fit(detected.events[:200], sqrt_s=206)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sqrt_s": 160}, "above 160.7"),
        ({"sqrt_s": 172_000}, "at most"),
        ({"sqrt_s": 172, "detector": "lep"}, "ww.Detector"),
    ],
)
def test_bad_options(few, options, message):
    with pytest.raises(tgc.TGCError, match=message):
        ww.kinematic_fit(few.events, **options)
