"""Values that cannot be meant draw one warning, and values that only resemble them draw none."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfgeo
from cfgeo import CfgeoWarning
from cfgeo._core.families import get_family
from cfgeo._fit.training import prepare
from cfgeo._formula import FittedFormula, parse
from cfgeo._formula.missing_codes import suspect_codes
from cfgeo._formula.notices import Notices
from cfgeo._formula.ranges import excesses

ROWS = 300


def said(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    return [str(warning.message) for warning in caught]


def screened(table, formula, family="poisson", weights=None):
    """The warnings that come before a fit."""
    xy = np.random.default_rng(0).uniform(0, 1000, (len(table), 2))
    return said(prepare, table, xy, parse(formula), get_family(family), weights)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    pop = rng.uniform(50, 5000, ROWS)
    q = rng.uniform(0.5, 6, ROWS)
    return pd.DataFrame(
        {"y": rng.poisson(pop / 200), "x": rng.normal(size=ROWS), "pop": pop, "q": q, "catch": rng.poisson(5 * q)}
    )


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        (np.linspace(-3, 3, 50), [-9999]),
        (np.linspace(2000, 900_000, 50), [-99]),
        (np.linspace(2000, 900_000, 50), [999_999] * 3),
        (np.linspace(0, 30, 50), [-9999, -999, 9999]),
        (np.linspace(0, 30, 50), [np.float32(-999.9)]),
        (np.linspace(0, 30, 50), [np.finfo("float32").min, 9.96921e36]),
        (np.linspace(0, 3000, 50), [-32768, 65535]),
        (np.linspace(0, 360, 3000), [-1] * 3),
        (np.arange(18, 91), [99] * 4),
        (np.arange(1, 6), [98, 99]),
        ([0, 1], [9] * 3),
        ([5], [-9999]),
    ],
)
def test_codes_that_stand_apart_are_found(rest, codes):
    assert suspect_codes(np.array([*rest, *codes, np.nan], float)) == sorted({float(code) for code in codes})


@pytest.mark.parametrize(
    "values",
    [
        [*range(100)] * 5, [*range(256)] * 5, [*range(-9, 30)] * 5, [-1, 0, 1] * 9, [-1, 1] * 9, [1, 3, 9] * 9,
        [*range(40), 99], [*range(0, 950, 10), 999], [0, 0, 1, 2, 9], [*range(-120, 0, 3), -128], [9, 99], [np.nan],
    ],
)  # fmt: skip
def test_codes_among_the_values_are_values(values):
    assert suspect_codes(np.array(values, float)) == []


@pytest.mark.parametrize("column", ["y", "x", "pop"])
def test_a_code_is_named_with_its_column_and_rows(table, column):
    table.loc[[4, 7], column] = 99999
    (message,) = screened(table, "y ~ x + offset(log(pop))")
    assert f"'{column}' holds 99999 in rows 4, 7" in message


def test_codes_in_weights_text_and_classes(table):
    weights = np.where(table.index == 3, 9999.0, table.q)
    table["text"] = table.x.where(table.index != 5, -999).astype(str)
    table["g"] = np.resize([1, 2, 99, -9999], ROWS)
    (message,) = screened(table, "y ~ as.numeric(text) + factor(g)", weights=weights)
    assert all(part in message for part in ("weight holds 9999 in row 3", "-999 in row 5", "'g' holds -9999 in"))


def test_a_column_of_weights_is_named(points):
    with pytest.warns(CfgeoWarning, match="'w' holds 999 in row 3"):
        cfgeo.fit(points[:40].assign(w=[1, 2, 1, 999] + [1] * 36), "x1 ~ 1", weights="w")


def test_slips_are_found_in_a_sample_of_many_rows(table):
    many = pd.concat([table] * 70, ignore_index=True)
    many["v"] = np.resize([1, 2, 3, 4], len(many))
    many["y"] *= np.resize([1, 5, 1, 5], len(many))
    (message,) = screened(many, "y ~ v + offset(log(pop))")
    assert "factor(v)" in message


def test_a_code_that_the_formula_deals_with_is_no_slip(table):
    table.loc[:9, "x"] = -9999
    assert screened(table, "y ~ ifelse(x == -9999, 0, x)") == screened(table, "y ~ I(x %in% c(-9999))") == []


@pytest.mark.parametrize(
    ("formula", "family", "advice"),
    [
        ("y ~ offset(pop)", "poisson", "offset(log(pop))"),
        ("y ~ offset(pop / 1000)", "negbin", "offset(log(pop / 1000))"),
        ("catch ~ x + offset(q)", "tweedie", "offset(log(q))"),
        ("y ~ offset(log10(pop))", "poisson", "Use log()"),
        ("y ~ offset(log(pop))", "gaussian", "'poisson'"),
        ("I(pmax(x, 0)) ~ offset(log(pop))", "gaussian", "'tweedie'"),
    ],
)
def test_an_offset_on_the_wrong_scale(table, formula, family, advice):
    (message,) = screened(table, formula, family)
    assert advice in message


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ offset(known)", "poisson"),
        ("y ~ offset(area)", "poisson"),
        ("catch ~ offset(known)", "poisson"),
        ("y ~ offset(x)", "poisson"),
        ("x ~ offset(log(pop))", "gaussian"),
        ("q ~ offset(log(pop))", "gaussian"),
        ("log1p(y) ~ offset(log(pop))", "gaussian"),
        ("y ~ offset(pop)", "gaussian"),
    ],
)
def test_an_offset_on_the_right_scale(table, formula, family):
    assert screened(table.assign(known=np.log(table["pop"]), area=np.log(table["pop"])), formula, family) == []


@pytest.mark.parametrize(
    ("name", "codes", "effects", "warns"),
    [
        ("land_use", [1, 2, 3], [0, 0, 0], True),
        ("soilType", [1, 2, 3], [0, 0, 0], True),
        ("v", [11, 21, 41, 82], [0, 0, 0, 0], True),
        ("v", [112, 211, 312], [0, 0, 0], True),
        ("v", [1, 2, 3, 4, 5], [0, 3, -2, 3, 0], True),
        ("month", [1, 2, 3, 4, 5], [0, 3, -2, 3, 0], False),
        ("rooms", [1, 2, 3, 4, 5], [0, 2, 3, 3, 2], False),
        ("dose", [1, 10, 100, 1000], [0, 1, 2, 3], False),
        ("class_size", [21, 22, 23, 24], [0, 0, 0, 0], False),
        ("land_use", [1, 2], [0, 1], False),
    ],
)
def test_class_codes_used_as_numbers(table, name, codes, effects, warns):
    table = table.assign(**{name: np.resize(codes, ROWS), "x": table.x + np.resize(effects, ROWS)})
    messages = screened(table, f"x ~ {name}", "gaussian")
    assert [f"factor({name})" in message for message in messages] == [True] * warns
    assert screened(table, f"x ~ as.numeric({name})", "gaussian") == []


@pytest.mark.parametrize(
    ("terms", "change", "blamed"),
    [
        ("x + I(x^2)", {"x": 20.0}, ["x"]),
        ("x + I(x^2)", {"x": 5.0}, []),
        ("poly(scale(q), 2)", {"q": 20.0}, ["q"]),
        ("log(pop)", {"pop": 20_000.0}, []),
        ("log(pop)", {"pop": 0.01}, ["log(pop)"]),
        ("scale(log(pop))", {"pop": 0.01}, ["the argument of scale(log(pop))"]),
        ("pop", {"pop": np.linspace(0.05, 5, ROWS)}, ["pop"]),
        ("pop", {"pop": -99.0}, ["pop"]),
        ("I(x > 0)", {"x": -9999.0}, ["x"]),
        ("ifelse(x == -9999, 0, x)", {"x": -9999.0}, []),
        ("I(y / pop)", {"y": 5000, "pop": 1e6}, []),
        ("offset(log(pop))", {"pop": 1e7}, []),
        ("offset(log(pop))", {"pop": 99999.0}, ["pop"]),
        ("x", {"x": np.inf}, []),
    ],
)
def test_what_counts_as_far_outside(table, terms, change, blamed):
    formula = FittedFormula.learn(parse(f"catch ~ {terms}"), table)
    found = excesses(formula.ranges, table.assign(**change), formula.parsed.compared_numbers)
    assert [excess.range.expression.text for excess in found] == blamed


def test_rows_and_zones_far_outside_are_named(model, points):
    points.loc[[2, 5], ["x1", "x2"]] = [500.0, -9999.0]
    for messages in (said(model.predict, points), said(model.aggregate, None, points, draws=100)):
        (message,) = messages
        assert "x1 reaches 500 in rows 2, 5" in message
        assert "x2 reaches -9999" in message


def test_a_grid_of_many_tiles_warns_once(model):
    covariates = {"x1": -9999, "x2": 0, "use": "shed"}
    messages = said(model.predict_grid, 15, covariates=covariates, layers=["p_exceed"], exceed=-1, mask=None)
    for part in ("x1 reaches -9999 in some cells", "'shed'", "exceed=-1"):
        assert sum(part in message for message in messages) == 1


def test_notices_survive_pickling():
    notices = Notices()
    assert notices.claim("a")
    assert not pickle.loads(pickle.dumps(notices)).claim("a")


def test_a_model_of_format_1_knows_its_ranges():
    old = cfgeo.load(Path(__file__).parents[1] / "fixtures" / "format1-crossfit.cfgeo")
    rows = old.predict().head(3).assign(x1=1000.0, x2=0.0, age=40.0, use="farm", pop=100.0)
    with pytest.warns(CfgeoWarning, match="x1 reaches 1000"):
        old.predict(rows)


def test_a_threshold_that_the_response_cannot_reach(model, points):
    binary = cfgeo.fit(points, "I(y > 1) ~ 1", "binomial")
    logged = cfgeo.fit(points, "log(pop) ~ 1")
    assert "exceed=0.4" in said(binary.predict, exceed=40)[0]
    assert "exceed=0.4" in said(binary.aggregate, None, statistic="mean", exceed=40, draws=100)[0]
    assert "log(pop) runs from" in said(logged.predict, exceed=150)[0]
    assert "per unit of exposure" in said(model.predict, exceed=50)[0]
    assert "above 0" in said(model.predict, exceed=0)[0]
    assert said(binary.aggregate, None, exceed=40, draws=100) == []  # a total may exceed 1
    assert said(binary.predict, exceed=0.99) == said(logged.predict, exceed=0) == said(model.predict, exceed=0.2) == []
