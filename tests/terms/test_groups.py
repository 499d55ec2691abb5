"""Random intercepts and slopes."""

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_without_a_field_the_fit_is_that_of_a_linear_mixed_model(scatter):
    data = scatter(1, 1000)
    data["y"] = data.x + data.of_group + np.random.default_rng(1).normal(0, 0.4, 25)[data.g] * data.z + data.noise
    theirs = smf.mixedlm("y ~ x + z", data, groups="g", re_formula="1", vc_formula={"z": "0 + z"}).fit()
    ours = cfgeo.fit(data, "y ~ x + z + (1 + z || g)")
    sds = np.sqrt([theirs.cov_re.iloc[0, 0], theirs.vcomp[0]])
    assert_allclose(ours.variances.sd[["(1 | g)", "(0 + z | g)"]], sds, rtol=0.05)
    assert_allclose(ours.coefficients.estimate, theirs.fe_params, atol=0.02)
    assert_allclose(ours.coefficients.se, theirs.bse_fe, rtol=0.1)
    groups = ours.groups("g")
    assert_allclose(groups[["effect", "coef_z"]], [theirs.random_effects[g] for g in groups.index], atol=0.02)
    conditional = [np.diag(theirs.random_effects_cov[g]) ** 0.5 for g in groups.index]
    assert_allclose(groups[["sd", "coef_z_sd"]], conditional, rtol=0.1)
    assert_array_equal(groups.rows, data.g.value_counts().sort_index())


def test_nested_groups_are_those_of_a_combined_label(survey):
    data = survey.assign(plot=survey.soil + survey.g.map("{:02}".format))
    nested = cfgeo.fit(data, "y ~ (1 | soil/g)")
    flat = cfgeo.fit(data, "y ~ (1 | soil) + (1 | plot)")
    assert_allclose(nested.groups("soil:g"), flat.groups("plot"))
    assert nested.groups("g").equals(nested.groups("g : soil"))
    assert nested.groups("g").index.names == ["soil", "g"]
    new = data.head(4).assign(soil=["clay", "peat", "clay", None], g=[3, 3, 99, 3], plot=["clay03", "a", "b", None])
    assert_allclose(nested.predict(new)[["link", "link_sd"]], flat.predict(new)[["link", "link_sd"]])
    for name, message in ((None, "Name one of: 'soil', 'soil:g'"), ("x", "No grouping is called 'x'")):
        with pytest.raises(InputError, match=message):
            nested.groups(name)


def test_a_new_missing_or_absent_group_gets_zero_and_the_variance(model, survey):
    rows = survey.head(20).assign(u=0.0)
    known = model.predict(rows)
    groups = model.groups().loc[rows.g]
    for other in (rows.assign(g=99), rows.assign(g=np.nan), rows.drop(columns="g")):
        new = model.predict(other)
        assert_allclose(known.link - new.link, groups.effect, atol=1e-6)
        assert (new.link_sd > model.variances.sd["(1 | g)"]).all()
    with pytest.warns(CfgeoWarning, match="Did you mean 'G'"):
        model.predict(rows.rename(columns={"g": "G"}))


@pytest.mark.parametrize("kind", [float, str, "category", "Int64"])
def test_a_label_matches_whatever_its_type(model, survey, kind):
    assert_array_equal(model.predict(survey.astype({"g": kind})).link, model.predict().link)


def test_dates_and_expressions_can_name_groups(survey, tmp_path):
    data = survey.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(survey.g, "D"))
    by_date = cfgeo.fit(data, "y ~ (1 | date) + (1 | I(day %/% 100))")
    by_date.save(tmp_path / "model.cfgeo")
    plain = cfgeo.fit(data.assign(h=data.day // 100), "y ~ (1 | g) + (1 | h)")
    assert_allclose(cfgeo.load(tmp_path / "model.cfgeo").predict().link, plain.predict().link)


def test_rows_of_one_new_group_share_its_draws(model, survey):
    draws = model.sample(survey.iloc[[0, 0, 0]].assign(g=[98, 98, 99]), draws=200).to_numpy()
    correlation = np.corrcoef(draws)
    assert correlation[0, 1] > 0.95
    assert correlation[0, 2] < 0.4


def test_a_cell_takes_the_group_of_its_polygon_only_if_that_has_one(survey):
    column, row = np.divmod(np.arange(100), 10)
    boxes = shapely.box(5e5 + 1000 * column, 4e6 + 1000 * row, 5e5 + 1000 * (column + 1), 4e6 + 1000 * (row + 1))
    areas = survey.head(100).set_geometry(boxes, crs=survey.crs)
    model = cfgeo.fit(areas, "y ~ (1 | g)")
    assert_allclose(np.sort(model.predict_grid(1000)["link"].ravel()), np.sort(model.predict().link), atol=1e-5)
    panel = cfgeo.fit(
        pd.concat([areas.assign(g=g, y=areas.y + g + np.roll(areas.noise, g)) for g in (0, 1, 2)]), "y ~ (1 | g)"
    )
    without = panel.predict(areas.drop(columns="g")).link
    assert_allclose(np.sort(panel.predict_grid(1000)["link"].ravel()), np.sort(without), atol=1e-5)


def test_cross_validation_holds_out_whole_groups(survey):
    model = cfgeo.fit(survey.assign(y=survey.of_group + survey.noise), "y ~ (1 | g)")
    whole = cfgeo.cross_validate(model, folds=3, groups="g")
    assert (whole.predictions.fold.groupby(survey.g).nunique() == 1).all()
    assert whole.scores.rmse["cfgeo"] > 1.3 * cfgeo.cross_validate(model, folds=3).scores.rmse["cfgeo"]
    assert 0.9 < whole.scores.coverage["cfgeo"] < 0.99
    for keywords, message in (
        ({"groups": "soil"}, "at least 5 groups"),
        ({"groups": "g", "blocks": True}, "cannot be combined"),
        ({"groups": survey.g.where(survey.g > 0)}, "no group label"),
    ):
        with pytest.raises(InputError, match=message):
            cfgeo.cross_validate(model, **keywords)


def test_a_model_without_groups_says_so(survey):
    with pytest.raises(InputError, match="no groups"):
        cfgeo.fit(survey.head(50), "y ~ 1").groups()


def test_a_doubtful_field_is_reported_by_its_probability(scatter):
    """Groups that are the sites look much like a field of fine scales, and here there is no field."""
    sizes = []
    for seed in range(5):
        data = scatter(seed, 600)
        plots = data.set_geometry(data.geometry.values[data.g]).assign(y=data.of_group + data.noise)
        sizes.append(cfgeo.fit(plots, "y ~ (1 | g)").variances.sd)
    field, group = np.median(sizes, axis=0)
    assert field < 0.45
    assert group == pytest.approx(0.7, abs=0.15)
