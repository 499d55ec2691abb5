"""The field's direction and regions, as users meet them: keywords, the summary, model files and the command."""

from functools import cache

import geopandas as gpd
import numpy as np
import pytest

import cfgeo
from cfgeo._fit.fitting import refit
from cfgeo._model import fitted_of
from cfgeo.cli import main
from cfgeo.errors import InputError
from tests.crossfit.test_shape import case

LAYERS = ["link", "link_sd", "small_scale_sd"]


@cache
def table():
    problem = case("both")[0]
    points = gpd.points_from_xy(*(problem.xy + np.array([495_000, 4_000_000])).T)
    return gpd.GeoDataFrame({"y": problem.y}, geometry=points, crs=32633)


def test_the_summary_gives_the_bearing_and_a_model_file_keeps_the_shape(tmp_path):
    model = cfgeo.fit(table(), "y ~ 1")
    summary = repr(model.summary())
    assert "(ENE-WSW), ratio" in summary and "times their overall SD" in summary
    model.save(tmp_path / "model.cfgeo")
    loaded = cfgeo.load(tmp_path / "model.cfgeo")
    assert repr(loaded.summary()) == summary
    np.testing.assert_array_equal(*(each.predict(table(), layers=LAYERS)[LAYERS] for each in (model, loaded)))


@pytest.mark.filterwarnings("ignore:The predictions in .* are mostly prior")
def test_new_rows_get_every_layer_under_a_shape():
    model = cfgeo.fit(table(), "y ~ 1")
    moved = table().set_geometry(table().translate(10, 10))
    out = model.predict(moved)
    assert np.isfinite(out.drop(columns="geometry")).all(axis=None)
    assert np.corrcoef(out["link"], model.predict()["link"])[0, 1] > 0.99


@pytest.mark.parametrize(
    ("keyword", "gone", "left"), [("anisotropy", "Direction", "Regions"), ("regional", "Regions", "Direction")]
)
def test_each_can_be_turned_off_for_good(keyword, gone, left, tmp_path, capsys):
    cfgeo.fit(table(), "y ~ 1", **{keyword: False}).save(tmp_path / "model.cfgeo")
    again = cfgeo.Model(refit(fitted_of(cfgeo.load(tmp_path / "model.cfgeo")), np.arange(len(table()))))
    table().to_file(tmp_path / "rows.gpkg")
    main(["fit", str(tmp_path / "rows.gpkg"), "y ~ 1", f"--no-{keyword}"])
    for summary in (repr(again.summary()), capsys.readouterr().out):
        assert gone not in summary and left in summary
    with pytest.raises(InputError, match=f"{keyword} must be True"):
        cfgeo.fit(table(), "y ~ 1", **{keyword: 2.5})


@pytest.mark.filterwarnings("ignore:The predictions in .* are mostly prior")
def test_a_hurdles_prior_share_is_of_each_places_own_prior_variance():
    present = np.random.default_rng(0).random(len(table())) < 0.85
    model = cfgeo.fit(table().assign(y=present * np.exp(table().y)), "y ~ 1", "hurdle_lognormal")
    assert "Regions" in repr(model.parts["amount"].summary())
    moved = table().set_geometry(table().translate(100, 100))
    layers = ["field_sd", "prior_share"]
    parts = [part.predict(moved, layers=layers) for part in model.parts.values()]
    weights = np.square(fitted_of(model).fit.elasticities)
    prior = weights @ [part.field_sd**2 / part.prior_share for part in parts]
    out = model.predict(moved, layers=layers)
    np.testing.assert_allclose(out.prior_share, out.field_sd**2 / prior, rtol=1e-6)
