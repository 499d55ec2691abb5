"""Design matrices against patsy and hand-written columns, and their independence from the batch."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cfgeo import CfgeoWarning, InputError
from cfgeo._formula import FittedFormula, parse


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 5, 200) for name in ("y", "a", "b")}
    return pd.DataFrame(numbers | {"g": rng.choice(list("uvw"), 200), "h": rng.choice([10, 2], 200)})


def learn(text, table):
    return FittedFormula.learn(parse(text), table)


@pytest.mark.parametrize(
    "terms",
    [
        "1", "a + b", "a * b", "a:b", "0 + a", "g - 1", "g * a", "g:a", "g / a", "g * C(h)", "g:C(h)", "0 + g:C(h)",
        "(a + b + g)**2", "a * b - a", "bs(a, df=6)", "bs(a, df=4, degree=2):g", "bs(a, knots=[2, 3])", "center(a)",
        "np.log(a) + I(b**2)", "C(g, Treatment('v'))",
    ],
)  # fmt: skip
def test_columns_equal_patsy(table, terms):
    ours, theirs = learn(f"y ~ {terms}", table).design(table), np.asarray(patsy.dmatrix(terms, table))
    assert ours.shape == theirs.shape
    assert all(np.isclose(theirs, column[:, None]).all(axis=0).any() for column in ours.T)
    assert np.linalg.matrix_rank(ours) == ours.shape[1]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a^2)", lambda t: t.a**2),
        ("I(-a^2 + 2^-1 * b)", lambda t: -(t.a**2) + t.b / 2),
        ("log(a, base = 2)", lambda t: np.log2(t.a)),
        ("log1p(a / 1e3)", lambda t: np.log1p(t.a / 1000)),
        ("scale(a)", lambda t: (t.a - t.a.mean()) / t.a.std()),
        ("scale(a, scale=FALSE)", lambda t: t.a - t.a.mean()),
        ("I(a > 2 & b < 3 | !(h == 2))", lambda t: (t.a > 2) & (t.b < 3) | (t.h != 2)),
        ("I(a > 2 and not b >= 3)", lambda t: (t.a > 2) & (t.b < 3)),
        ("I(g != 'v')", lambda t: t.g != "v"),
        ("I(g %in% c('u', \"w\"))", lambda t: t.g != "v"),
        ("ifelse(g == 'u', a, pmin(b, 2))", lambda t: np.where(t.g == "u", t.a, np.minimum(t.b, 2))),
        ("I(h %% 3 + h %/% 3)", lambda t: t.h % 3 + t.h // 3),
        ("np.sin(2 * np.pi * a)", lambda t: np.sin(2 * np.pi * t.a)),
        ("Q('a')", lambda t: t.a),
    ],
)
def test_expressions_follow_r(table, term, expected):
    assert_allclose(learn(f"y ~ 0 + {term}", table).design(table)[:, 0], expected(table), atol=1e-12)


def test_poly_is_the_orthonormal_basis_of_the_powers(table):
    powers = table.a.to_numpy()[:, None] ** np.arange(4)
    q, r = np.linalg.qr(powers)
    assert_allclose(learn("y ~ 0 + poly(a, 3)", table).design(table), (q * np.sign(np.diag(r)))[:, 1:], atol=1e-9)
    assert_allclose(learn("y ~ poly(a, 3, raw=TRUE)", table).design(table), powers)


def test_names_match_their_columns(table):
    fitted = learn("y ~ factor(h) * g + poly(a, 2) + `b`", table)
    design = pd.DataFrame(fitted.design(table), columns=fitted.term_names)
    assert fitted.term_names[:4] == ["Intercept", "factor(h)[T.10]", "g[T.v]", "g[T.w]"]
    assert {"poly(a, 2)[2]", "b"} < set(design.columns)
    assert_array_equal(design["factor(h)[T.10]:g[T.w]"], (table.h == 10) & (table.g == "w"))
    assert fitted.categorical == {"h": [2, 10], "g": ["u", "v", "w"]}


@pytest.mark.parametrize("term", ["factor(g, ref='w')", "relevel(factor(g), 'w')", "C(g, levels=c('w', 'u', 'v'))"])
def test_the_baseline_can_be_chosen(table, term):
    assert learn(f"y ~ {term}", table).term_names[1:] == [f"{term}[T.u]", f"{term}[T.v]"]


def test_a_categorical_dtype_sets_the_order_and_unused_levels_go(table):
    ordered = table.assign(g=pd.Categorical(table.g, ["none", "w", "v", "u"]))
    assert learn("y ~ g", ordered).term_names == ["Intercept", "g[T.v]", "g[T.u]"]


def test_levels_match_across_dtypes(table):
    fitted = learn("y ~ factor(h)", table)
    for dtype in ("float32", "str", "category", "Int64"):
        assert_array_equal(fitted.design(table.astype({"h": dtype})), fitted.design(table))


def test_a_row_does_not_depend_on_its_batch_or_on_saving(table):
    fitted = learn("y ~ scale(a) * g + poly(scale(b), 3) + bs(log(a), 5) + factor(scale(b) > 0)", table)
    rebuilt = FittedFormula.from_state(json.loads(json.dumps(fitted.to_state())))
    whole = fitted.design(table)
    for rows in (slice(0), slice(1), slice(7, 9), slice(None, None, -3)):
        assert_array_equal(rebuilt.design(table.iloc[rows]), whole[rows])


@pytest.mark.parametrize("states", [[], [[]], [[1.0]]])
def test_lost_state_is_never_relearnt(table, states):
    state = learn("y ~ scale(a)", table).to_state()
    state["factors"][0]["states"] = states
    with pytest.raises((ValueError, IndexError)):
        FittedFormula.from_state(state)


def test_similar_names_do_not_share_state(table):
    renamed = table.assign(**{"a b": table.a, "a-b": 100 * table.b})
    design = learn("y ~ 0 + scale(`a b`) + scale(`a-b`)", renamed).design(renamed)
    assert_allclose(design.mean(axis=0), 0, atol=1e-12)
    assert_allclose(design.std(axis=0, ddof=1), 1)


def test_a_spline_holds_its_end_value_outside_the_range(table):
    fitted = learn("y ~ bs(a, df=5)", table)
    with pytest.warns(CfgeoWarning, match="outside the fitted range"):
        beyond = fitted.design(pd.DataFrame({"a": [-50.0, 50.0]}))
    assert_array_equal(beyond, fitted.design(pd.DataFrame({"a": [table.a.min(), table.a.max()]})))


def test_missing_values_spoil_only_their_row(table):
    fitted = learn("y ~ scale(a) + g + I(b > 2) + bs(b, 4)", table)
    holed = table.copy()
    holed.loc[0, "a"], holed.loc[1, "g"], holed.loc[2, "b"] = np.nan, None, np.nan
    design = fitted.design(holed)
    assert np.isnan(design[:3]).all()
    assert_array_equal(design[3:], fitted.design(table)[3:])


def test_log_of_zero_is_an_error_in_a_fit_and_empty_later(table):
    zeroed = table.assign(a=table.a.where(table.index != 4, 0))
    with pytest.raises(InputError, match=r"log\(a\)\) is infinite or undefined in row 4.*log1p"):
        learn("y ~ scale(log(a))", zeroed)
    with pytest.warns(CfgeoWarning, match="infinite"):
        assert np.isnan(learn("y ~ log(a)", table).design(zeroed)).any(axis=1).nonzero()[0].tolist() == [4]


@pytest.mark.parametrize(
    ("term", "values", "message"),
    [
        ("x", [str(i % 3) for i in range(200)], "numbers stored as text"),
        ("x", [f"1,{i:03}" for i in range(199)] + ["n/a"], "numbers stored as text, among them 'n/a'"),
        ("log(x)", [f"{i + 1}.5" for i in range(200)], "numbers stored as text"),
        ("log(x)", ["1"] * 199 + ["many"], "has text: 'many'"),
        ("x", [f"id{i}" for i in range(200)], "200 different values"),
        ("x", pd.date_range("2020-01-01", periods=200), "neither numbers nor text"),
        ("x", ["same"] * 200, "constant"),
        ("factor(x):factor(b)", np.arange(200), "limit is 500"),
        ("poly(x, 2)", [0, 1] * 100, "distinct values"),
        ("poly(x, 99)", np.arange(200), "from 1 to 10"),
        ("bs(x, df=8)", [0] * 190 + list(range(10)), "knots must lie"),
        ("factor(x, ref=9)", [0, 1] * 100, "baseline"),
        ("factor(x, levels=c(0, 2))", [0, 1] * 100, "leave out 1"),
        ("I(x + 'a')", np.arange(200), "where a number must"),
    ],
)
def test_unusable_columns_are_refused(table, term, values, message):
    with pytest.raises(InputError, match=message):
        learn(f"y ~ {term}", table.assign(x=values))


def test_as_numeric_converts_text(table):
    text = table.astype({"h": "str"})
    assert_array_equal(learn("y ~ 0 + as.numeric(h)", text).design(text)[:, 0], table.h)
