import numpy as np
import pytest

import tgc_models as tgc
from tgc_models import TGCError

COLUMNS = {
    **{"a_e": [13.0], "a_px": [3.0], "a_py": [4.0], "a_pz": [0.0]},
    **{"b_e": [5.0], "b_px": [0.0], "b_py": [-3.0], "b_pz": [4.0]},
    **{"Jet_pt": [[30.0, 20.0]], "Jet_eta": [[1.0, -0.5]], "Jet_phi": [[3.0, -3.0]], "Jet_mass": [[0.0, 0.0]]},
    **{"n": np.array([2], dtype=np.uint8), "tag": ["mu"]},
}


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("pt(a)", 5),
        ("mass(a)", 12),
        ("mass(a + b)", np.sqrt(18**2 - 9 - 1 - 16)),
        ("eta(b)", np.log(3)),
        ("rapidity(b)", np.log(3)),
        ("cos_theta(b)", 0.8),
        ("cos(angle(a, b))", -12 / 25),
        ("delta_phi(a, b)", np.arctan2(4, 3) + np.pi / 2),
        ("energy(rest_frame(b, a))", (13 * 5 + 12) / 12),
        ("delta_phi(Jet[0], Jet[1])", 6 - 2 * np.pi),
        ("delta_r(Jet[0], Jet[1])", np.hypot(1.5, 6 - 2 * np.pi)),
        ("mass(Jet[0] + Jet[1])", np.sqrt(2 * 600 * (np.cosh(1.5) - np.cos(6)))),
        ("pz(a + Jet[0])", 30 * np.sinh(1)),
        ("sum(Jet_pt) / count(Jet_pt) + Jet_pt[1]", 45),
        ("n - n * n", -2),
        ("(n > 1) + (n > 0)", 2),
        ("where(tag == 'mu' and not 1 < n < 2, max(1, n, -3), -pi)", 2),
        ("-2 ** 2 % 3", 2),
    ],
)
def test_formulas_against_values_worked_out_by_hand(formula, value):
    assert tgc.read_events(COLUMNS, derived={"x": formula}).x.item() == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("open('x')", "Unknown function 'open'"),
        ("a_e.real", "is not allowed"),
        ("[x for x in a_e]", "is not allowed"),
        ("n > 1 & n < 3", "parentheses"),
        ("n ^ 2", "is not allowed"),
        ("a_e ^ 2", "is not allowed"),
        ("sqrt(a_e, a_px)", "number and kind of its arguments"),
        ("pt(jet[0])", "Did you mean 'Jet'"),
        ("pt(Jet)", r"Choose one, as in Jet\[0\]"),
        ("pt(a_e)", "pt takes particles"),
        ("a + b", "no single number"),
        ("tag * 1000", "can only be compared"),
        ("tag == 13", "Compare numbers with numbers"),
        ("9 ** 9 ** 9 ** 9", "NaN or infinite"),
        ("Jet_pt[2]", "NaN or infinite"),
        ("pt(a", "malformed"),
        ("1+" * 1500 + "1", "at most 2000 characters"),
        ("-" * 1900 + "1", "formula"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(formula, message):
    with pytest.raises(TGCError, match=message):
        tgc.read_events(COLUMNS, derived={"x": formula})


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("(x > 1) & (x < 3)", [2]),
        ("~(x > 1) | (tag == 'tau')", [1, 3]),
        ("tag in ['e', 'tau']", [1, 3]),
        ("x not in (1, 2)", [3]),
        ("hypot(x, 1) > 2 and tag != 'mu'", [3]),
    ],
)
def test_files_and_simulations_take_the_same_conditions(condition, kept):
    table = {"x": [1.0, 2.0, 3.0], "tag": ["e", "mu", "tau"]}
    assert tgc.read_events(table, select=condition)["x"].tolist() == kept
    assert tgc.Simulation(table, np.ones(3)).select(condition).events["x"].tolist() == kept


@pytest.mark.parametrize(("condition", "remedy"), [("x > 1 & x < 3", "parentheses"), ("x = 1", "write ==")])
def test_slips_in_conditions_are_explained(condition, remedy):
    with pytest.raises(TGCError, match=remedy):
        tgc.Simulation({"x": [1, 2]}, np.ones(2)).select(condition)
