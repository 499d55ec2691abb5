"""How the terms are written, and what is said of those that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._formula import parse

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(1|a/b/c)", ["(1 | a)", "(1 | a:b)", "(1 | a:b:c)"]),
        ("(1 | a:b) + (1 | b:a) + (1 | factor(a)) + (1 | a)", ["(1 | a:b)", "(1 | a)"]),
        ("(x || g)", ["(1 | g)", "(0 + x | g)"]),
        ("(x - 1 | `my id`) + I(a | b)", ["(0 + x | my id)"]),
        ("(s + (1 | g)) + s(s) + s(s, period = 7, k = 5)", ["(1 | g)", "s(s)", "s(s, period=7)"]),
        ("s(pmin(x, 3), by = g) + svc(log(z)) + log(z)", ["s(pmin(x, 3), by=g)", "svc(log(z))"]),
    ],
)
def test_the_terms_of_a_formula(terms, names):
    parsed = parse(f"y ~ {terms}")
    assert [term.name for term in (*parsed.groups, *parsed.curves, *parsed.slopes)] == names
    assert len(parsed.factors) <= 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 + x | g)", r"correlated.*Write \(1 \+ x \|\| g\)"),
        ("(x | g)", r"Write \(x \|\| g\)"),
        ("(1 | )", "cannot be read"),
        ("(1 | g | soil)", "cannot be read"),
        ("(0 | g)", "an effect before the bar"),
        ("(1 | 1)", "a column after it"),
        ("(0 + x:z | g)", r"I\(a \* b\)"),
        ("(0 + s(x) | g)", "on its own"),
        ("(1 | (1 | g))", "on its own"),
        ("(0 + factor(g) | soil)", "one number"),
        ("(1 | y)", "both sides"),
        ("(1 | scale(g))", "Compute it as a column"),
        ("x:(1 | g)", "can only be added"),
        ("s(x):soil", "by=g"),
        ("x - svc(z)", "can only be added"),
        ("log(s(x))", "on its own"),
        ("s(x, z)", r"s\(a\) \+ s\(b\)"),
        ("s()", "empty"),
        ("s(x, k=5, k=6)", "repeated"),
        ("s(x, bs='cc')", "period="),
        ("s(x, sp=1)", "by, k and period"),
        ("s(x, k=3)", "from 4 to 100"),
        ("s(x, k=z)", "whole number"),
        ("s(x, period=-1)", "positive"),
        ("s(x) + s(x, k=5)", "twice"),
        ("s(poly(x, 2))", "one number"),
        ("s(2)", "names no column"),
        ("svc(x, z)", "one covariate"),
        ("svc(x) + svc(x_sd)", "coef_x_sd"),
        ("svc(x) + svc(X)", "coef_X"),
        ("0 + (1 | g)", "neither an intercept"),
        ("+".join(f"s(x{i})" for i in range(51)), "limited to 50"),
        ("(1 | row)", "a group for every row"),
        ("(1 | one)", "single group"),
        ("(1 | log(g))", "infinite"),
        ("factor(g) + (1 | g)", "Keep one"),
        ("soil:z + (0 + z | soil)", "Keep one"),
        ("svc(one)", "slope of a constant"),
        ("(0 + one | g)", "slope of a constant"),
        ("s(three)", "at least 4 distinct values, and three has only 3"),
        ("s(one)", "has only 1"),
        ("s(day, period=1)", "only 1 within the period"),
        ("s(three, by=soil)", r"\[clay\].*merge"),
        ("s(g, k=30)", "only 25 distinct values. Lower k"),
        ("s(soil)", "needs numbers"),
        ("svc(soil)", "needs numbers"),
        ("s(date)", "days since"),
        ("s(x) + I(2 * x) + twice", "collinear"),
        ("s(x) + twice", "collinear"),
        ("s(x, by=soil, k=100) + s(z, by=soil, k=100)", "smaller k"),
    ],
)
def test_a_bad_term_is_refused_with_its_cure(survey, terms, message):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(survey.day, "D")
    data = survey.assign(row=np.arange(len(survey)), one=1, three=survey.g % 3, date=dates, twice=2 * survey.x)
    with pytest.raises(InputError, match=message):
        cfgeo.fit(data, f"y ~ {terms}")


def test_a_group_for_every_count_is_sent_to_another_family(survey):
    with pytest.raises(InputError, match="negbin"):
        cfgeo.fit(survey.assign(row=survey.index), "g ~ (1 | row)", "poisson")


@pytest.mark.parametrize("term", ["(1 | g)", "(0 + z | g)", "s(x)", "svc(z)"])
def test_the_published_method_refuses_each_term(survey, term):
    with pytest.raises(InputError, match="crossfit") as refusal:
        cfgeo.fit(survey, f"y ~ {term}", method="holdout")
    assert term in str(refusal.value)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | g) + (1 | name)", "same groups"),
        ("s(g, period=365)", "little of its cycle"),
        ("s(x, by=three)", r"by=factor\(three\)"),
        ("s(coded)", "codes for missing data"),
    ],
)
def test_a_doubtful_term_draws_a_warning(survey, terms, message):
    data = survey.assign(name="g" + survey.g.astype(str), three=survey.g % 3, coded=survey.x.mask(survey.g == 0, -9999))
    with pytest.warns(CfgeoWarning, match=message):
        cfgeo.fit(data.head(200), f"y ~ {terms}")


def test_the_labels_of_groups_are_not_taken_for_slips(survey):
    data = survey.head(200).assign(district=survey.g.replace({0: -9999, 1: 9999}))
    model = cfgeo.fit(data, "y ~ (1 | district)")
    assert model.predict(data.assign(district=10**9)).link.notna().all()


def test_a_curve_warns_far_outside_its_range(model, survey):
    with pytest.warns(CfgeoWarning, match="x reaches 50"):
        model.predict(survey.head(3).assign(x=50.0))
