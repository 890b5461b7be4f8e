"""The file that students receive: their numbers, and answers read by meaning."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import ppmodels as pp
from classroom import coursework as cw

x, y, a = sp.symbols("x y a")
FORMULA = {"kind": "formula", "any_order": False, "ranges": {}}
NUMBER = {"kind": "number"}


def test_seeds_and_draws_never_change():
    seed = cw.seed_of("1-lotka-volterra", "public", "ab123")
    # printf '1-lotka-volterra\npublic\nab123' | sha256sum
    assert seed == "d2ad5e4815f42e9b"
    assert cw.Draw(seed).uniform("r", 1, 2) == 1.732
    assert cw.Draw(seed).normal("noise", 3).tolist() == [-2.1401, 0.9029, 0.0948]
    assert cw.fingerprint(cw.read(a * x / (1 + x), FORMULA)) == "fc60ade1a8d39378c2a9"


def test_draws_have_their_distributions():
    normal = cw.Draw("seed").normal("noise", 4000)
    uniform = [cw.Draw(str(i)).uniform("r", 2, 5) for i in range(4000)]
    assert (normal.mean(), normal.std()) == pytest.approx((0, 1), abs=0.05)
    assert np.quantile(uniform, [0, 0.5, 1]) == pytest.approx([2, 3.5, 5], abs=0.08)


@pytest.mark.parametrize("typed", [" AB123 ", "ab 123", "Ab123\u200b", "ＡＢ１２３", "ab123\n"])
def test_ids_ignore_spaces_and_case(typed):
    assert cw.tidy_id(typed) == "ab123"


@given(st.text())
def test_a_tidy_id_has_no_spaces_or_control_characters(typed):
    assert all(letter.isprintable() and not letter.isspace() for letter in cw.tidy_id(typed))


@pytest.mark.parametrize("typed", ["", "  ", None, ..., "x" * 101])
def test_a_missing_id_stops_with_advice(typed):
    with pytest.raises(cw.Hint, match="student ID"):
        cw.start(typed, lambda draw: {})


@pytest.mark.parametrize(
    ("key", "same"),
    [
        (a * x / (1 + x), a - a / (x + 1)),
        (x / 2, 0.5 * x),
        (x / 10 + x / 5, 0.1 * x + 0.2 * x),
        (sp.sqrt(a * x), sp.sqrt(sp.Symbol("a", positive=True)) * sp.sqrt(x)),
        (0, sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1),
        (2 * x, sp.Derivative(x**2, x)),
        (2 * x, [2 * x]),
        (2 * x, sp.Eq(y, 2 * x)),
        ((a, 1 / a), {y: 1 / a, x: a}),
        ([[0, a], [x, 1]], sp.Matrix([[0, a], [x, 1]])),
        ([x * (1 - y), a * y], pp.Model({"x": "x - xy", "y": "a*y"}, params={"a": 3})),
    ],
)
def test_equivalent_formulas_read_alike(key, same):
    assert cw.read(key, FORMULA) == cw.read(same, FORMULA)


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.integers(1, 9))
def test_rearranging_keeps_a_formula_and_a_small_change_does_not(roots, size):
    product = size * sp.prod(x - root * a for root in roots) / (y + size)
    assert cw.read(product, FORMULA) == cw.read(sp.expand(product), FORMULA)
    assert cw.read(product, FORMULA) != cw.read(product * 1.00001, FORMULA)
    assert cw.read(product, FORMULA) != cw.read(product.subs(x, y), FORMULA)


def test_eigenvalues_may_come_in_any_order():
    form = FORMULA | {"any_order": True}
    pair = [sp.I * sp.sqrt(a), -sp.I * sp.sqrt(a)]
    from_sympy = sp.Matrix([[0, -a], [1, 0]]).eigenvals()
    assert cw.read(pair, form) == cw.read(pair[::-1], form) == cw.read(from_sympy, form)
    assert cw.read(pair, FORMULA) != cw.read(pair[::-1], FORMULA)


@pytest.mark.parametrize(
    "value", [0.5, sp.Rational(1, 2), np.float32(0.5), np.array([0.5]), pd.Series([0.5]), 0.5 + 0j]
)
def test_numbers_come_in_many_types(value):
    assert cw.read(value, NUMBER) == [0.5]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (..., "no answer"),
        ([1, ...], "three dots"),
        (float("nan"), "finite"),
        (10**400, "finite"),
        (sp.zoo, "finite"),
        (True, "not a bool"),
        (1j, "complex"),
        (x + 1, "symbols"),
        ([1, 2], "1 number"),
        (np.zeros(10_000), "far more"),
        (len, "should be a number"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_no_number_gets_a_hint(value, words):
    with pytest.raises(cw.Hint, match=words):
        cw.read(value, NUMBER | {"size": 1})


@pytest.mark.parametrize("form", [FORMULA, NUMBER])
def test_text_is_never_evaluated(form, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for value in (code, [code], {"x": code}, np.array([code])):
        with pytest.raises(cw.Hint, match="not text"):
            cw.read(value, form)
    assert not list(tmp_path.iterdir())
