"""Quick seeded versions of the experiments on public-health and survey data in `benchmarks/accuracy.py`."""

import numpy as np
import pandas as pd
import pytest

import cfgeo
from benchmarks import survey_designs as designs
from benchmarks import survey_scores as scores

pytestmark = pytest.mark.filterwarnings("ignore:The predictions in .* are mostly prior")


def mean(experiment, replicates, **design):
    return pd.DataFrame(experiment(np.random.default_rng([9, k]), **design) for k in range(replicates)).mean()


@pytest.mark.parametrize("design", [{}, {"expected": 300, "spread": 0}, {"own": 0.7}, {"family": "binomial"}], ids=str)
def test_an_areas_own_risk_is_found_as_well_as_by_a_dense_process(design):
    result = mean(scores.own_risk, 5, count=150, **design)
    assert 0.92 < result["coverage"] < 0.98
    assert result["RMSE"] < 1.05 * result["reference RMSE"]


@pytest.mark.parametrize(
    "design",
    [
        {"sites": 30, "rows": 1, "family": "poisson", "own": 0.3, "field": 0.5, "smooth": True},
        {"sites": 30, "rows": 15, "family": "gaussian", "own": 0.3, "field": 0.0, "smooth": False},
    ],
    ids=["areas", "villages"],
)
def test_a_covariate_with_no_effect_is_rarely_significant(design):
    assert 0.01 < mean(scores.false_positive, 120, **design)["significant"] < 0.11  # 5 %, give or take 3 SEs


def test_the_seed_hardly_moves_a_fit_with_a_weak_field():
    counties = cfgeo.datasets.load("nc_sids")
    formula = "sids79 ~ I(nonwhite79 / births79) + offset(log(births79))"
    slopes = pd.DataFrame(cfgeo.fit(counties, formula, "poisson", seed=k).coefficients.iloc[-1] for k in range(12))
    assert slopes["se"].max() < 1.2 * slopes["se"].min()
    assert np.ptp(slopes["estimate"]) < 0.3 * slopes["se"].min()


def test_a_growing_field_comes_in_without_a_jump():
    rng = np.random.default_rng(3)
    xy = rng.uniform(0, designs.SIDE, (200, 2))
    field, x, noise = designs.surface(rng, xy, 2000), designs.surface(rng, xy, 2000), rng.normal(size=200)
    models = [
        scores.fit(designs.table(xy, x=x, y=sd * field + noise), "y ~ x", "gaussian") for sd in np.arange(21) / 25
    ]
    se = np.array([model.coefficients.loc["x", "se"] for model in models])
    fitted_sd = np.array([model.predict()["field"].std() for model in models])
    assert not models[0].scales["accepted"].any() and models[-1].scales["accepted"].any()
    assert se[-1] > 1.5 * se[0] and np.abs(np.diff(np.log(se))).max() < 0.15
    assert fitted_sd[0] < 0.05 and fitted_sd[-1] > 0.4 and np.abs(np.diff(fitted_sd)).max() < 0.1
    assert "no evidence of a field" in repr(models[0].summary())


def test_survey_weights_cost_a_little_precision_and_their_scale_nothing():
    plain, small, large = (mean(scores.survey_weights, 4, scale=scale) for scale in (None, 0.001, 1000))
    pd.testing.assert_series_equal(small, large, rtol=1e-3)
    assert large["RMSE"] < 1.3 * plain["RMSE"] and large["coverage"] > 0.9
    assert large["slope"] == pytest.approx(0.6, abs=0.1)


def test_weighted_noise_has_no_field():
    assert mean(scores.survey_weights, 10, scale=50, field=0, count=500)["field found"] <= 0.2


@pytest.mark.parametrize("weight", [1e6, None], ids=["weighted logistic", "down-weighted Poisson"])
def test_presence_only_data_give_the_unweighted_fit(weight):
    ours, plain = (mean(scores.presence_only, 1, background_weight=w, background=1000) for w in (weight, 1))
    pd.testing.assert_series_equal(ours, plain, atol=0.01)
    assert ours["slope"] == pytest.approx(0.7, abs=0.25)


@pytest.mark.parametrize("design", [{}, {"count": 4000, "share": 0.04}], ids=["all on every level", "towns alone"])
def test_a_town_is_mapped_as_well_as_when_fitted_alone(design):
    result = mean(scores.dense_town, 3, **design)
    assert result["RMSE"] < 1.1 * result["reference RMSE"]
    assert 0.9 < result["coverage"] < 0.99


def test_zeros_and_ones_with_a_strong_field_cover():
    assert mean(scores.strong_binary, 5, length=700)["coverage"] > 0.89


def test_the_components_intervals_cover():
    assert mean(scores.component_coverage, 25, count=700).between(0.91, 0.985).all()
