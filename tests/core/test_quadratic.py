import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tgc_models import Quadratic, TGCError, TGCWarning

NUMBERS = st.floats(-3, 3).map(lambda x: round(x, 3))
COEFFICIENTS = arrays(float, (2, 10), elements=NUMBERS)
POINTS = st.fixed_dictionaries(dict.fromkeys("abc", NUMBERS))
NAMES = ["a", "b", "c"]


def written_out(coefficients, a=0.0, b=0.0, c=0.0):
    return coefficients @ [1, a, b, c, a * a, a * b, a * c, b * b, b * c, c * c]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-8)


@given(COEFFICIENTS, POINTS)
def test_values_and_derivatives(coefficients, point):
    quadratic = Quadratic(NAMES, coefficients)
    close(quadratic.at(point), written_out(coefficients, **point))
    close(quadratic.at({"b": point["b"]}), written_out(coefficients, b=point["b"]))
    for index, name in enumerate(NAMES):
        # Central differences of a quadratic are exact.
        up, down = (point | {name: point[name] + step} for step in (0.5, -0.5))
        close(quadratic.gradient(point)[:, index], quadratic.at(up) - quadratic.at(down))
        close(quadratic.hessian()[:, index], quadratic.gradient(up) - quadratic.gradient(down))


@given(COEFFICIENTS, COEFFICIENTS, POINTS, NUMBERS)
def test_arithmetic_aligns_couplings_by_name(first, second, point, d):
    result = 1 - np.array([2.0, -3.0]) * Quadratic(NAMES, first) + Quadratic(["c", "d", "a"], second) / 4
    expected = 1 - [2, -3] * written_out(first, **point) + written_out(second, point["c"], d, point["a"]) / 4
    close(result.at(point | {"d": d}), expected)
    close(result.sum().at(point | {"d": d}), expected.sum())


@given(COEFFICIENTS, POINTS, arrays(float, (2, 3), elements=NUMBERS))
def test_restriction_change_of_basis_and_linearisation(coefficients, point, matrix):
    quadratic, (a, b, c) = Quadratic(NAMES, coefficients), (point[name] for name in NAMES)
    close(quadratic.restrict(["c", "a"], at={"b": b}).at({"a": a, "c": c}), written_out(coefficients, a, b, c))
    close(quadratic.restrict(["c"]).at({"c": c}), written_out(coefficients, c=c))
    basis = {new: dict(zip(NAMES, row, strict=True)) for new, row in zip("uv", matrix, strict=True)}
    close(quadratic.change_basis(basis).at({"u": a, "v": b}), written_out(coefficients, *([a, b] @ matrix)))
    close(quadratic.linearised().at(point), coefficients[:, :4] @ [1, a, b, c])


@given(COEFFICIENTS, st.integers(0, 100), st.sampled_from([1e-4, 1.0, 1e4]))
def test_benchmarks_give_back_the_coefficients_in_any_units(coefficients, seed, unit):
    points = np.random.default_rng(seed).normal(size=(14, 3))
    values = np.transpose([written_out(coefficients, *point) for point in points])
    found = Quadratic.from_benchmarks([dict(zip(NAMES, unit * point, strict=True)) for point in points], values)
    close(found.coefficients * unit ** np.repeat([0, 1, 2], [1, 3, 6]), coefficients)


def test_benchmarks_that_are_too_few_too_close_or_not_quadratic():
    with pytest.raises(TGCError, match=r"undetermined: a\*b\."):
        Quadratic.from_benchmarks([{}, {"a": 1}, {"a": -1}, {"b": 1}, {"b": 2}], np.ones(5))
    with pytest.warns(TGCWarning, match="ill-conditioned"):
        Quadratic.from_benchmarks([{"a": 1.0}, {"a": 1.001}, {"a": 1.002}], [1.0, 2.0, 3.0])
    with pytest.warns(TGCWarning, match=r"residual of up to 0.11"):
        Quadratic.from_benchmarks([{"a": a} for a in (-1, 0, 1, 2)], [-1, 0, 1, 8])


def test_a_linear_reading_is_not_biased_by_squares_that_the_points_reveal():
    found = Quadratic.from_benchmarks([{"a": a} for a in (0, 1, 3)], [1, 8, 52], linear=True)
    close(found.coefficients, [1, 2, 0])


def test_indexing_and_sums_leave_the_terms_alone():
    coefficients = np.arange(18.0).reshape(2, 3, 3)
    quadratic = Quadratic(["a"], coefficients)
    assert (quadratic.shape, len(quadratic), quadratic.terms) == ((2, 3), 2, ("1", "a", "a^2"))
    close(quadratic[..., 1].coefficients, coefficients[:, 1])
    close(quadratic.sum(axis=-1).coefficients, coefficients.sum(axis=1))


def test_it_is_immutable():
    coefficients = np.ones(3)
    quadratic = Quadratic(["a"], coefficients)
    coefficients[0] = 5
    assert quadratic.at() == 1
    with pytest.raises(ValueError, match="read-only"):
        quadratic.coefficients[0] = 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda q: q.at({"alpha_W": 1}), "Did you mean 'alpha_w'"),
        (lambda q: q.at([1.0]), "by name"),
        (lambda q: q.at({"alpha_w": np.nan}), "finite"),
        (lambda q: q * q, "not quadratic"),
        (lambda q: q / 0, "divided by zero"),
        (lambda q: q.restrict(["alpha_w"], at={"alpha_w": 1}), "both kept and fixed"),
        (lambda q: Quadratic(["a"], [1, 2]), "3 terms"),
        (lambda q: Quadratic(["a"], [1, np.inf, 2]), r"entry at \[1\]"),
        (lambda q: Quadratic(["a", "a"], np.ones(6)), "repeated: a"),
        (lambda q: Quadratic([f"c{i}" for i in range(201)], [1]), "limit of 200"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(TGCError, match=message):
        call(Quadratic(["alpha_w"], [1, 2, 3]))
