"""Designs against those of R's `model.matrix`, and the other meanings that old model files keep."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_rank
from numpy.testing import assert_allclose

import cfgeo
from cfgeo._fit.fitting import refit
from cfgeo._formula import FittedFormula, columns, parse, response
from cfgeo._model import fitted_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
R = json.loads((FIXTURES / "r-designs.json").read_text("utf-8"))
TABLE = pd.DataFrame(R["data"])


@pytest.mark.parametrize("terms", R["designs"])
def test_the_design_is_that_of_r(terms):
    ours = FittedFormula.learn(parse(f"y ~ {terms}"), TABLE).design(TABLE)
    theirs = np.array(R["designs"][terms], float).T
    if matrix_rank(theirs) == theirs.shape[1]:  # the same columns, in any order
        assert ours.shape == theirs.shape
        assert all(np.isclose(ours, column[:, None]).all(axis=0).any() for column in theirs.T)
    else:  # R would give some coefficients as NA
        assert ours.shape[1] == matrix_rank(ours) == matrix_rank(theirs) == matrix_rank(np.hstack([ours, theirs]))


@pytest.mark.parametrize("dtype", [object, "string"])
def test_levels_are_in_the_order_of_r(dtype):
    assert columns.levels(pd.Series(sorted(R["levels"]), dtype=dtype), follows_r=True) == R["levels"]


def test_the_success_is_second_whatever_its_case():
    assert response.outcome_levels(parse("seen ~ 1"), pd.DataFrame({"seen": ["Yes", "no"]})) == ["no", "Yes"]


@pytest.mark.parametrize(
    "terms", ["a b + )", "(a + b)^2^2", "(a + b)^c", "* a", "(`a` 1)", "I(n %in% 1:5000)", "I(n %in% a:b)", "I(a %%)"]
)
def test_malformed_formulas_are_refused(terms):
    with pytest.raises(cfgeo.InputError):
        parse(f"y ~ {terms}")


@pytest.mark.parametrize(
    "terms",
    [
        "a^2",
        "a +",
        "a < b",
        "(a + b)^2^2",
        "*".join("abcdefghijklmn"),
        "(a + b)**0",
        "(a - a) / b",
        "-a:b + (c + d)^2 * (e",
    ],
)
def test_and_so_they_are_in_an_old_file(terms):
    with pytest.raises(cfgeo.InputError):
        parse(f"y ~ {terms}", follows_r=False)


@pytest.mark.parametrize("name", ["operators", "terms", "levels"])
def test_a_model_of_format_1_keeps_its_meaning(name, tmp_path):
    expected = pd.read_csv(FIXTURES / "format1-meanings.csv")[name]
    old = cfgeo.load(FIXTURES / f"format1-{name}.cfgeo")
    old.save(tmp_path / "again.cfgeo")
    fitted = fitted_of(old)
    for model in (old, cfgeo.load(tmp_path / "again.cfgeo")):
        assert_allclose(model.predict(fitted.data)["link"], expected, rtol=1e-6, atol=1e-8)
    again = refit(fitted, np.arange(len(expected))).problem  # as cross-validation does
    assert_allclose(again.design, fitted.problem.design)
    assert_allclose(again.y, fitted.problem.y)
    today = FittedFormula.learn(parse(old.formula), fitted.data).design(fitted.data)
    assert not np.array_equal(today, fitted.problem.design)


def test_an_old_file_keeps_its_signs_and_powers():
    assert parse("y ~ -1 + (a + b)^2", follows_r=False).terms == ((0,), (1,), (0, 1))
