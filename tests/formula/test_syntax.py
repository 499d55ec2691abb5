"""What a formula may say, and that nothing else in it is ever run."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

from cfgeo import CfgeoWarning, InputError
from cfgeo._formula import FittedFormula, columns, parse


@pytest.mark.parametrize(
    "term",
    [
        "open({path!r}, 'w')",
        "I(open({path!r}, 'w'))",
        "np.save({path!r}, x)",
        "x.tofile({path!r})",
        "log(x).tofile({path!r})",
        "{{open({path!r}, 'w')}}",
        "I([open({path!r}, 'w') for x in x])",
        "I((lambda: open({path!r}, 'w'))())",
        "scale(x, center=open({path!r}, 'w'))",
        "offset(__import__('pathlib').Path({path!r}).touch())",
        "`open`({path!r}, 'w')",
        "I(x[0])",
        "log(*x)",
        "log(**x)",
        "np.log(x, out=x)",
    ],
)
def test_code_is_refused_on_either_side(term, tmp_path):
    term = term.format(path=str(tmp_path / "touched"))
    for formula in (f"y ~ {term}", f"{term} ~ z"):
        with pytest.raises(InputError):
            parse(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "response ~ terms"),
        ("~ x", "response ~ terms"),
        ("y ~ x ~ z", "response ~ terms"),
        (None, "must be text"),
        ("y ~ x +", "cannot be read"),
        ("y ~ log(x", "never closed"),
        ("y ~ price ($)", "backticks"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x / 1000", r"inside I\(\)"),
        ("y ~ .", "Name each covariate"),
        ("y ~ x + 1 | g", "own brackets"),
        ("y ~ te(x)", r"bs\(x"),
        ("y ~ sqr(x)", r"Did you mean sqrt\(\)"),
        ("y ~ poly(x, power=2)", r"poly\(x, degree, raw\)"),
        ("y ~ x:offset(z)", "only be added"),
        ("y ~ x - offset(z)", "only be added"),
        ("y ~ log(factor(g))", "on its own"),
        ("y ~ cbind(a, b)", "on the left"),
        ("y ~ y", "both sides"),
        ("y ~ 0", "neither an intercept"),
        ("y ~ log('x')", "names no column"),
        ("scale(y) ~ x", "for covariates"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "too many terms"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(40)) + ")^6", "too many terms"),
        ("y ~ a:b:c:d:e:f:g", "interactions of 6"),
        ("y ~ " + "log(" * 150 + "x" + ")" * 150, "nests more"),
        ("y ~ " + "(" * 4000 + "x" + ")" * 4000, "cannot be read"),
        ("y ~ " + "x + " * 3000 + "x", "limit is 10,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(InputError, match=message):
        parse(formula)


def test_variables_by_role():
    formula = parse("cbind(k, n - k) ~ pop.density + 2020pop + factor(use) + gone - gone + offset(log(area * t))")
    assert formula.variables == ["pop.density", "2020pop", "use", "area", "t"]
    assert (formula.offset_variables, formula.factor_variables) == (["area", "t"], ["use"])
    assert formula.all_variables[:2] == ["k", "n"]


def test_the_longest_allowed_sum_parses():
    assert len(parse("y ~ " + " + ".join(f"x{i}" for i in range(499))).terms) == 500


def test_random_formulas_work_or_get_an_input_error():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=30), "x": rng.uniform(1, 2, 30), "g": ["a", "b", "c"] * 10})
    atoms = ["x", "x", "x", "g", "0", "1", "2", "-1", "1e999", "'a'", "TRUE", "c(1, 2)", "c()", "df=4", "ref='a'"]
    functions = ["I", "log", "scale", "poly", "bs", "factor", "offset", "round", "ifelse", "as.numeric", "Q", ""]
    operators = ["+", "+", "-", "*", ":", "/", "^", "==", "<", "%in%", "&", ",", ",", ""]

    def expression(depth):
        choice = rng.integers(3) if depth else 0
        if choice == 1:
            return f"{rng.choice(functions)}({expression(depth - 1)})"
        return (
            f"{expression(depth - 1)} {rng.choice(operators)} {expression(depth - 1)}" if choice else rng.choice(atoms)
        )

    fitted = 0
    for _ in range(1500):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=CfgeoWarning):
            formula = parse(f"y ~ {expression(3)}")
            columns.require(table, formula.variables)
            learnt = FittedFormula.learn(formula, table)
            learnt.offset(table)
            assert learnt.design(table).shape == (30, len(learnt.term_names))
            fitted += 1
    assert fitted > 150
