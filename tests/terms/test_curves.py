"""Penalised curves, and the table of effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import cfgeo
from cfgeo import InputError
from cfgeo._formula.splines import Spline

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


@pytest.mark.parametrize("period", [None, 7.0])
def test_the_basis_is_centred_and_scaled_and_its_penalty_is_a_sum_of_squares(period):
    x = np.random.default_rng(0).gamma(2, size=500)
    spline = Spline.learn(x, np.ones(500), None, period)
    basis = spline(x)
    assert_allclose(basis.T @ np.vander(x, 1 if period else 2), 0, atol=1e-5)
    assert_allclose((basis**2).sum(axis=1).mean(), 1)
    grid = np.linspace(x.min(), x.min() + period if period else x.max(), 20_001)
    bends = np.diff(spline(grid), 2, axis=0)
    penalty = integrate.trapezoid(bends[:, :, None] * bends[:, None, :], axis=0)
    assert_allclose(penalty / penalty[0, 0], np.eye(spline.width), atol=0.01)


def test_a_straight_truth_gives_a_straight_line(scatter):
    edfs = []
    for seed in range(5):
        data = scatter(seed, 500)
        model = cfgeo.fit(data.assign(y=2 * data.x + data.field + data.noise), "y ~ s(x)")
        curve = model.effects("x")
        line = model.coefficients.estimate["s(x)[linear]"] * (curve.x - data.x.mean())
        assert np.sqrt(np.mean((curve.effect - line) ** 2)) < 0.05
        edfs.append(model.variances.edf["s(x)"])
    assert np.median(edfs) < 1


@pytest.fixture(scope="module")
def coverage(scatter):
    """How often the 95 % bands hold a wavy, a bent and a straight truth."""
    truths = {"x": lambda x: np.sin(6 * x), "depth": lambda depth: np.cos(np.log(depth)), "z": lambda z: 0.3 * z}
    covered = []
    for seed in range(25):
        data = scatter(seed, 400)
        y = sum(truth(data[name]) for name, truth in truths.items()) + data.field + data.noise
        model = cfgeo.fit(data.assign(y=y), "y ~ s(x) + s(log(depth)) + s(z)")
        for name, truth in truths.items():
            band = model.effects(name, at=data[name])
            true = truth(band[name]) - truth(band[name]).mean()
            covered.append(true.between(band.lower, band.upper).mean())
    return np.mean(covered)


def test_the_bands_are_wide_enough(coverage):
    assert coverage > 0.92


def test_the_bands_are_not_too_wide(coverage):
    assert coverage < 0.98


@pytest.mark.parametrize("term", ["s(x)", "s(x, by=soil)", "s(x, by=z)", "svc(x)"])
def test_shifting_and_rescaling_a_covariate_changes_nothing(survey, term):
    first = cfgeo.fit(survey, f"y ~ {term}").predict()
    second = cfgeo.fit(survey.assign(x=2000 + 50 * survey.x), f"y ~ {term}").predict()
    assert_allclose(first[["link", "link_sd"]], second[["link", "link_sd"]], atol=2e-3)


def test_a_curve_goes_straight_on_beyond_the_data(model, survey):
    top = survey.x.max()
    steps = np.diff(model.effects("x", at=[top - 1e-4, top, top + 1e-4, top + 0.5]).effect)
    assert_allclose(steps / [1e-4, 1e-4, 0.4999], steps[0] / 1e-4, rtol=1e-3)


def test_a_cyclic_curve_repeats(survey):
    season = np.sin(2 * np.pi * survey.day / 365)
    model = cfgeo.fit(survey.assign(y=season + survey.noise), "y ~ s(day, period=365)")
    assert list(model.coefficients.index) == ["Intercept"]
    assert np.std(model.effects("day", at=survey.day).effect - season) < 0.08
    assert_allclose(*(model.effects("day", at=np.arange(0.0, 365, 5) + shift).effect for shift in (-365, 3650)))


def test_each_category_gets_a_curve_and_a_level_of_its_own(survey):
    truth = np.where(survey.soil == "loam", 2 + survey.x, np.sin(6 * survey.x))
    data = survey.assign(y=truth + survey.noise)
    model = cfgeo.fit(data, "y ~ s(x, by=soil)")
    assert np.std(model.predict().link - truth) < 0.13
    assert model.variances.edf["s(x, by=soil)[loam]"] < 2 < model.variances.edf["s(x, by=soil)[clay]"]
    assert model.effects("x").soil.unique().tolist() == ["clay", "loam", "sand"]
    assert_allclose(cfgeo.fit(data, "y ~ soil + s(x, by=soil)").predict().link, model.predict().link, atol=1e-3)
    grouped = cfgeo.fit(data, "y ~ s(x, by=soil) + (1 | soil)")
    assert not grouped.coefficients.index.str.contains("mean").any()
    with pytest.raises(InputError, match="'peat'"):
        model.predict(data.assign(soil="peat"))


def test_a_number_multiplies_its_curve(survey):
    model = cfgeo.fit(survey.assign(y=survey.z * (1 + np.sin(6 * survey.x)) + survey.noise), "y ~ s(x, by=z)")
    rows = survey.head(50)
    slope = model.predict(rows.assign(z=1.0)).link - model.predict(rows.assign(z=0.0)).link
    assert np.abs(slope - 1 - np.sin(6 * rows.x)).mean() < 0.08


def test_a_line_that_another_term_gives_is_not_repeated(survey):
    both = cfgeo.fit(survey, "y ~ x + s(x)")
    assert list(both.coefficients.index) == ["Intercept", "x"]
    assert_allclose(both.effects("x"), cfgeo.fit(survey, "y ~ s(x)").effects("s(x)"), atol=1e-3)


def test_a_curve_may_stand_without_an_intercept(survey):
    assert list(cfgeo.fit(survey, "y ~ 0 + s(x)").coefficients.index) == ["s(x)[linear]"]


def test_a_very_skewed_covariate_and_one_of_four_values_are_fitted(survey):
    data = survey.assign(skewed=np.exp(2 * survey.z), four=survey.g % 4)
    truth = np.log1p(data.skewed) + (data.four == 1)
    model = cfgeo.fit(data.assign(y=truth + data.noise), "y ~ s(skewed) + s(four)")
    assert np.std(model.predict().link - truth) < 0.15


def test_a_row_does_not_depend_on_its_batch_and_a_gap_stays_in_its_row(model, survey):
    whole = model.predict().link
    assert_array_equal(model.predict(survey.iloc[[5]]).link, whole[[5]])
    for name in ("x", "z", "u"):
        holed = model.predict(survey.assign(**{name: survey[name].mask(survey.index == 0)})).link
        assert_array_equal(holed, whole.mask(survey.index == 0))


def test_the_effects_of_lines_and_categories_are_their_coefficients(survey):
    model = cfgeo.fit(survey, "y ~ u + factor(soil, ref='loam')")
    table = model.coefficients
    soil = model.effects("soil")
    assert soil.soil.tolist() == ["loam", "clay", "sand"]
    assert_allclose(soil[["effect", "sd"]], [[0, 0], *table[["estimate", "se"]].to_numpy()[2:]], atol=1e-12)
    line = model.effects("u", at=survey.u.mean() + 1)
    assert_allclose(
        line[["effect", "sd", "lower", "upper"]].iloc[0], table.loc["u", ["estimate", "se", "lower", "upper"]]
    )


def test_effects_are_differences_of_predictions(survey):
    data = survey.rename(columns={"u": "sd"})
    model = cfgeo.fit(data, "y ~ poly(x, 2) * sd + soil * z + factor(pmin(g, 3))", method="holdout")
    assert model.variances.empty
    for name, held in (("x", "sd_value"), ("z", "soil"), ("soil", "z"), ("g", "g")):
        table = model.effects(name)
        for _, part in table.groupby(held) if held != name else [(None, table)]:
            values = {key.removesuffix("_value"): part[key].to_numpy() for key in (name, held)}
            link = model.predict(data.iloc[[0] * len(part)].assign(**values)).link
            assert_allclose(np.diff(part.effect), np.diff(link), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("g", {}, r"model.groups\('g'\)"),
        ("depth", {}, "Choose from: soil, z, x"),
        ("x", {"at": []}, "at must be"),
        ("x", {"at": "high"}, "must hold numbers"),
        ("soil", {"at": "peat"}, "'peat'"),
        ("x", {"level": 95}, "level"),
    ],
)
def test_effects_refuses_what_it_cannot_give(model, name, keywords, message):
    with pytest.raises(InputError, match=message):
        model.effects(name, **keywords)


def test_a_value_too_wild_for_any_curve_is_refused(survey):
    survey.loc[0, "x"] = 1e8
    with pytest.raises(InputError, match=r"s\(x\) cannot bend where the data are: x is typically 0.4.*reaches 1e\+08"):
        cfgeo.fit(survey, "y ~ s(x)")
