"""Each verdict fires on data with its fault, and is quiet without."""

import json

import geopandas as gpd
import numpy as np
import pytest

import cfgeo
from cfgeo._diagnostics import checks

NAMES = ["overdispersion", "excess_zeros", "spatial_correlation", "collinearity", "finest_scale"]
NAMES += ["outliers", "tails", "convergence"]


def points(xy, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*(xy + [500_000, 4_000_000]).T), crs=32654)


@pytest.mark.parametrize("method", ["crossfit", "holdout"])
def test_a_right_model_passes_every_check(counts, method):
    result = cfgeo.fit(counts, "y ~ x1 + x2", "poisson", method=method).check()
    assert {verdict.name: verdict.status for verdict in result} == dict.fromkeys(NAMES, "ok")
    assert result.ok
    assert "Remedy" not in str(result)


def test_overdispersion_fires_and_its_remedy_works(counts, rng):
    data = counts.assign(y=rng.poisson(counts["mu"] * rng.gamma(1.0, 1.0, len(counts))))
    verdict = cfgeo.fit(data, "y ~ x1 + x2", "poisson").check()["overdispersion"]
    assert verdict.status == "warning"
    assert "negbin" in verdict.remedy
    assert cfgeo.fit(data, "y ~ x1 + x2", "negbin").check()["overdispersion"].status == "ok"


def test_excess_zeros_fire(counts, rng):
    data = counts.assign(y=rng.poisson(5 * counts["mu"]) * (rng.random(len(counts)) > 0.25))
    assert cfgeo.fit(data, "y ~ x1 + x2", "poisson").check()["excess_zeros"].status == "warning"
    assert "tweedie" in cfgeo.fit(data, "y ~ x1 + x2").check()["excess_zeros"].remedy


def test_many_zeros_alone_do_not_fire():
    data = cfgeo.simulate("coarse", 1500, intercept=-2.5)
    assert (data["y"] == 0).mean() > 0.75
    assert cfgeo.fit(data, "y ~ x1 + x2", "poisson").check()["excess_zeros"].status == "ok"


def test_spatial_correlation_fires_on_a_pattern_that_the_field_misses(rng, monkeypatch):
    """Two sites in five crowd into one plot, whose stripes are far finer than the typical spacing."""
    xy = np.vstack([rng.uniform(0, 10_000, (900, 2)), rng.uniform(5000, 5005, (600, 2))])
    stripes = np.where(np.arange(1500) >= 900, 2 * np.sin(4 * xy[:, 0]), 0)
    model = cfgeo.fit(points(xy, y=stripes + rng.normal(0, 0.5, 1500)), "y ~ 1", method="holdout")
    assert model.check()["spatial_correlation"].status == "warning"
    monkeypatch.setattr(checks, "MAX_ROWS", 1000)  # a sample must keep neighbours together
    assert model.check()["spatial_correlation"].status == "warning"


def test_collinearity_fires_with_the_textbook_factor_and_names_stay_text(counts, rng):
    twin = counts["x1"] + rng.normal(0, 0.05, len(counts))
    result = cfgeo.fit(counts.assign(**{"<b>&": twin}), "y ~ x1 + `<b>&`", "poisson").check()
    assert result["collinearity"].value == pytest.approx(1 / (1 - twin.corr(counts["x1"]) ** 2))
    assert not result.ok
    assert "<b>&" in str(result)
    assert "<b>" not in result._repr_html_()
    assert "&lt;b&gt;&amp;" in result._repr_html_()


def test_powers_and_interactions_are_not_called_collinear(counts):
    data = counts.assign(age=counts["x1"] + 50)
    assert cfgeo.fit(data, "y ~ age + I(age^2) + x2 + age:x2", "poisson").check()["collinearity"].status == "ok"


def test_finest_scale_fires_where_the_field_is_as_fine_as_the_grid(rng):
    xy = np.indices((50, 50)).reshape(2, -1).T * 100.0
    noise = rng.normal(size=(51, 51))
    rough = (noise[1:, 1:] + noise[1:, :-1] + noise[:-1, 1:] + noise[:-1, :-1]).ravel()
    verdict = cfgeo.fit(points(xy, y=rough + rng.normal(0, 0.2, 2500)), "y ~ 1").check()["finest_scale"]
    assert verdict.status == "warning"


def test_checks_that_do_not_apply_are_skipped_and_the_result_is_plain_data():
    result = cfgeo.fit(cfgeo.simulate("coarse", 400, family="binomial"), "y ~ x1", "binomial").check()
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert list(plain) == list(result.to_frame().index) == NAMES
    assert [name for name in NAMES[:4] if plain[name]["status"] == "skipped"] == [*NAMES[:2], "collinearity"]
    with pytest.raises(KeyError, match="overdispersion"):
        result["dispersion"]
