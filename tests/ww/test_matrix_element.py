import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tgc_models as tgc
from tgc_models import ww

COUPLINGS = ["alpha_wphi", "alpha_w", "alpha_bphi", "alpha_bw_tilde", "alpha_w_tilde"]
PARTICLES = ["lepton", "neutrino", "jet1", "jet2"]
FILES = [("cc03", "cc03"), ("all_muon", "all"), ("all_electron", "all")]
UNFOLDED = ww.MatrixElement(fold_jets=False)


def swap_jets(events):
    return events.rename(columns=lambda name: name.replace("jet1", "@").replace("jet2", "jet1").replace("@", "jet2"))


def transformed(events, matrix):
    events = events.copy()
    for particle in PARTICLES:
        columns = [f"{particle}_{part}" for part in ("e", "px", "py", "pz")]
        events[columns] = events[columns].to_numpy() @ matrix.T
    return events


def assert_same(first, second, tolerance=1e-9):
    scale = np.abs(second.coefficients).max(axis=1, keepdims=True)
    np.testing.assert_allclose(first.coefficients / scale, second.coefficients / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("name", "diagrams"), FILES)
def test_every_madgraph_row(shared, name, diagrams):
    table = pd.read_csv(shared / "reference" / "matrix_element" / f"{name}.csv")
    element = ww.MatrixElement(diagrams=diagrams, fold_jets=False)
    groups = table.groupby(COUPLINGS)
    assert len(groups) == 9
    for point, rows in groups:
        np.testing.assert_allclose(element(rows).at(dict(zip(COUPLINGS, point, strict=True))), rows.me2, rtol=1e-8)


@pytest.mark.parametrize(("name", "diagrams"), FILES)
def test_the_lep_basis_against_madgraph(shared, name, diagrams):
    table = pd.read_csv(shared / "reference" / "matrix_element" / f"{name}.csv")
    element = ww.MatrixElement(diagrams=diagrams, fold_jets=False, basis="lep")
    groups = table.query("alpha_bw_tilde == 0 and alpha_w_tilde == 0").groupby(COUPLINGS[:3])
    assert len(groups) >= 4
    for (wphi, w, bphi), rows in groups:
        point = {"delta_g1z": wphi * (91.1884 / 80.35) ** 2, "delta_kappa_gamma": wphi + bphi, "lambda_gamma": w}
        np.testing.assert_allclose(element(rows).at(point), rows.me2, rtol=1e-8)


def test_folding_averages_the_two_assignments(few):
    folded, one, other = ww.MatrixElement()(few.events), UNFOLDED(few.events), UNFOLDED(swap_jets(few.events))
    assert_same(folded, (one + other) / 2)
    assert np.median(np.abs(np.log(one.at() / other.at()))) > 0.3


@given(azimuth=st.floats(-np.pi, np.pi), rapidity=st.floats(-1, 1))
def test_rotations_about_the_beam_and_boosts_along_it_change_nothing(few, azimuth, rapidity):
    cos, sin, cosh, sinh = np.cos(azimuth), np.sin(azimuth), np.cosh(rapidity), np.sinh(rapidity)
    matrix = np.array([[cosh, 0, 0, sinh], [0, cos, -sin, 0], [0, sin, cos, 0], [sinh, 0, 0, cosh]])
    assert_same(UNFOLDED(transformed(few.events, matrix)), UNFOLDED(few.events), 1e-7)


@given(values=st.lists(st.floats(-20, 20), min_size=5, max_size=5))
def test_it_is_positive_at_any_couplings(few, values):
    assert (UNFOLDED(few.events).at(dict(zip(COUPLINGS, values, strict=True))) > 0).all()


def test_cp_reverses_the_two_cp_odd_couplings_only(few):
    image = swap_jets(transformed(few.events, np.diag([1.0, -1, -1, -1]))).eval("lepton_charge = -lepton_charge")
    point = dict(zip(COUPLINGS, [0.3, -0.5, 0.7, 0.9, -1.1], strict=True))
    mirrored = {name: -value if "tilde" in name else value for name, value in point.items()}
    np.testing.assert_allclose(UNFOLDED(image).at(mirrored), UNFOLDED(few.events).at(point), rtol=1e-9)
    assert not np.allclose(UNFOLDED(image).at(point), UNFOLDED(few.events).at(point), rtol=1e-2, atol=0)


def test_a_particle_exactly_along_the_beam_is_not_singular(few):
    event = few.events.iloc[[0, 0]].assign(flavour="mu")
    for sign in (1, -1):
        event[["lepton_e", "neutrino_e", "jet1_e", "jet2_e"]] = 50.0
        for name, (x, y, z) in zip(PARTICLES, [(0, 0, 1), (0.6, 0.8, 0), (0, 0, -1), (-0.6, -0.8, 0)], strict=True):
            tilt = np.array([0, 1e-8]) * z
            event[[f"{name}_px", f"{name}_py", f"{name}_pz"]] = 50.0 * (
                np.array([x, y, sign * z]) + np.outer(tilt, [1, 0, 0])
            )
        exact, near = ww.MatrixElement()(event).at({"alpha_w": 1.0})
        assert exact == pytest.approx(near, rel=1e-5, abs=0)


def test_an_electron_along_the_beam_is_refused():
    momenta = {"lepton": (0, 0, 50), "neutrino": (30, 40, 0), "jet1": (0, 0, -50), "jet2": (-30, -40, 0)}
    event = {
        f"{n}_{k}": [v] for n, p in momenta.items() for k, v in zip(("e", "px", "py", "pz"), (50, *p), strict=True)
    }
    with pytest.raises(tgc.TGCError, match="diverges in row 0"):
        UNFOLDED(event | {"lepton_charge": [-1], "flavour": ["e"]})


def test_small_masses_have_a_small_effect(few):
    massive = few.events
    for name, mass in (("lepton", 0.106), ("jet1", 0.1)):
        massive[f"{name}_e"] = np.hypot(massive[f"{name}_e"], mass)
    assert np.median(np.abs(UNFOLDED(massive).at() / UNFOLDED(few.events).at() - 1)) < 1e-3


def test_blocks_and_threads_keep_the_rows_in_order(signal):
    rows = np.arange(0, len(signal), 997)
    np.testing.assert_array_equal(
        UNFOLDED(signal.events).coefficients[rows], UNFOLDED(signal.events.iloc[rows]).coefficients
    )


def test_no_events_and_unchanged_input(few):
    events = few.events.copy()
    assert UNFOLDED(events[:0]).shape == (0,)
    UNFOLDED(events)
    pd.testing.assert_frame_equal(events, few.events)


def test_truth_reads_the_generated_kinematics(few):
    seen = ww.Detector().simulate(few.replace(events=few.events.assign(row=range(len(few)))), seed=1)
    expected = UNFOLDED(few.events)[seen.events.row.to_numpy()]
    assert_same(ww.MatrixElement(fold_jets=False, truth=True)(seen.events), expected)
    with pytest.raises(tgc.TGCError, match=r"Detector\.simulate"):
        ww.MatrixElement(truth=True)(few.events)


def test_saved_and_loaded(tmp_path):
    element = ww.MatrixElement(diagrams="cc03", basis="lep", electroweak=ww.Electroweak(w_mass=80.4))
    element.save(tmp_path / "element.tgc")
    assert tgc.load(tmp_path / "element.tgc") == element


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: transformed(t, 1000 * np.eye(4)), "MeV"),
        (lambda t: transformed(t, np.eye(4) / 1000), "TeV"),
        (lambda t: t.drop(columns="jet2_px"), "lacks the columns jet2_px"),
        (lambda t: t.assign(jet1_py=t.jet1_py.where(t.index != 7)), "jet1_py is not a finite number in row 7"),
        (lambda t: t.assign(lepton_charge=0), "lepton_charge is invalid in row 0"),
        (lambda t: t.assign(lepton_charge=13), "PDG"),
        (lambda t: t.assign(flavour="muon"), "flavour is unknown"),
        (lambda t: t.assign(lepton_px=t.lepton_e), "exceeds its energy"),
        (lambda t: t.assign(neutrino_px=-t.neutrino_px, neutrino_py=-t.neutrino_py), "do not balance"),
        (lambda t: tgc.Simulation(t, np.ones(len(t))), r"Pass its \.events"),
    ],
)
def test_bad_tables(few, spoil, message):
    with pytest.raises(tgc.TGCError, match=message):
        UNFOLDED(spoil(few.events))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ww.MatrixElement(diagrams="CC03"), "Did you mean 'cc03'"),
        (lambda: ww.MatrixElement(basis="warsaw"), "basis"),
        (lambda: ww.MatrixElement(electroweak={"w_mass": 80}), "ww.Electroweak"),
        (lambda: ww.Electroweak(w_mass=80350), "GeV"),
        (lambda: ww.Electroweak(w_width=0), "greater than zero"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(tgc.TGCError, match=message):
        make()
