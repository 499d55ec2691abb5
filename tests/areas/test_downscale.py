"""Downscaling adds up, whatever the family and the shapes; and its limits hold the truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import special

import cfgeo
from cfgeo._io.write.captions import caption_of
from cfgeo._predict.areas import downscale
from cfgeo.errors import CfgeoWarning, InputError
from tests.areas.districts import CRS, SOUTH, WEST, fit, town, units_of


def test_counts_add_up_in_the_units_own_index_and_order(model, cells, zones):
    shared = model.downscale()
    assert shared.index.equals(cells.index) and shared.geometry.equals(cells.geometry)
    assert list(shared.columns) == ["pred", "obs_lower", "obs_upper", "rate", "geometry"]
    assert_allclose(shared["pred"].groupby(cells["zone"]).sum(), zones["cases"], rtol=1e-11)
    assert_allclose(model.downscale(per=1000)["rate"], 1000 * shared["pred"] / cells["pop"])
    narrow = model.downscale(level=0.5)
    assert (narrow["obs_upper"] - narrow["obs_lower"]).sum() < (shared["obs_upper"] - shared["obs_lower"]).sum() / 2


def test_the_model_beats_sharing_by_population(model, cells):
    sums = cells.groupby("zone")[["cases", "pop"]].transform("sum")
    ours, plain = (
        special.kl_div(cells["cases"], mean).mean()
        for mean in (model.downscale()["pred"], sums["cases"] * cells["pop"] / sums["pop"])
    )
    assert ours < 0.5 * plain


def test_intervals_cover_cells_and_other_zones():
    covered = []
    for seed in range(6):
        cells, zones = town(seed, side=24, count=70)
        model = fit(zones, support=units_of(cells))
        predicted = model.predict(units_of(cells))
        error = predicted["link"] - cells["eta"] - np.log(cells["pop"])
        shared = model.downscale()
        blocks = cells.assign(mean=cells["pop"] * np.exp(cells["eta"]))
        blocks = blocks.dissolve([cells.centroid.x // 2000, cells.centroid.y // 2000], {"mean": "sum"})
        totals = model.aggregate(blocks, draws=200)
        covered.append(
            [
                (error.abs() < 1.96 * predicted["link_sd"]).mean(),
                blocks["mean"].between(totals["pred_lower"], totals["pred_upper"]).mean(),
                cells["cases"].between(shared["obs_lower"], shared["obs_upper"]).mean(),
            ]
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize(
    ("formula", "family", "weights", "truth"),
    [
        ("cases ~ s(x) + offset(log(pop))", "negbin", None, "cases"),
        ("cbind(ill, pop - ill) ~ x", "binomial", None, "ill / pop"),
        ("share ~ x", "binomial", "pop", "ill / pop"),
        ("score ~ x", "gaussian", "pop", "score"),
    ],
)
def test_every_family_gives_back_its_zones(cells, zones, units, formula, family, weights, truth):
    own = cells.eval(truth)
    mass = 1 if family == "negbin" else cells["pop"] / cells.groupby("zone")["pop"].transform("sum")
    observed = (own * mass).groupby(cells["zone"]).sum()
    model = fit(zones.assign(share=observed, score=observed), formula, family, support=units, weights=weights)
    shared = model.downscale(per=100 if family == "binomial" else None)
    assert_allclose((shared["pred"] * mass).groupby(cells["zone"]).sum(), observed, rtol=1e-10)
    assert own.between(shared["obs_lower"] - 1e-9, shared["obs_upper"] + 1e-9).mean() > 0.88
    assert np.corrcoef(shared["pred"], own)[0, 1] > 0.85
    assert family != "binomial" or np.allclose(shared["rate"], 100 * shared["pred"])


def test_trials_and_weights_may_be_the_zones_own(cells, zones, units):
    shares = fit(zones, "cbind(ill, people - ill) ~ x", "binomial", support=units).downscale()
    assert_allclose(shares["pred"].groupby(cells["zone"]).mean(), zones["ill"] / zones["people"])
    means = fit(zones, "score ~ x", "gaussian", support=units, weights="people").downscale()
    assert_allclose(means["pred"].groupby(cells["zone"]).mean(), zones["score"])


def test_a_unit_on_a_border_gets_its_part_of_each_zone(cells, units):
    west, south = np.indices((6, 6)).reshape(2, -1) * 10_000 / 6 + [[WEST], [SOUTH]]
    squares = shapely.box(west, south, west + 10_000 / 6, south + 10_000 / 6)
    parts = shapely.area(shapely.intersection(squares[:, None], cells.geometry.to_numpy())) / 500**2
    zones = gpd.GeoDataFrame({"cases": np.rint(parts @ cells["cases"])}, geometry=squares, crs=CRS)
    model = fit(zones, support=units)
    expected = parts * model.predict(units)["pred"].to_numpy()
    assert_allclose(model.downscale()["pred"], zones["cases"].to_numpy() / expected.sum(axis=1) @ expected, rtol=1e-6)


def test_multipart_and_tiny_zones_and_points_are_mixed(cells, zones, units):
    tiny = shapely.box(WEST + 100, SOUTH + 100, WEST + 200, SOUTH + 200)
    merged = zones.dissolve(zones.index % 30, {"cases": "sum"})
    assert (merged.geom_type == "MultiPolygon").any()
    visited = cells.iloc[50::20]
    shapes = [*merged.difference(tiny), tiny, *visited.centroid]
    counts = [*merged["cases"], 1, *visited["cases"]]
    rows = gpd.GeoDataFrame({"cases": counts}, geometry=shapes, crs=CRS)
    rows["x"] = np.append(np.full(len(rows) - 1, np.nan), visited["x"].iloc[-1] + 1)  # a point's own value comes first
    model = fit(rows, support=units)
    assert model.downscale()["pred"].sum() == pytest.approx(merged["cases"].sum() + 1)
    ratio = model.predict()["pred"].to_numpy()[31:] / model.predict(visited)["pred"].to_numpy()
    assert ratio[:-1] == pytest.approx(1, abs=0.15)
    assert ratio[-1] == pytest.approx(np.exp(0.5), rel=0.2)


def test_zones_that_contradict_each_other_are_named(zones, units):
    both = zones.iloc[:2].dissolve(aggfunc={"cases": "sum"})
    rows = pd.concat([zones[["cases", "geometry"]], both.assign(cases=both["cases"] + 9)], ignore_index=True)
    with pytest.raises(InputError, match="contradict each other.*rows 0, 1.* 40"):
        fit(rows, support=units).downscale()


def test_nobody_and_no_cases_give_none(cells, zones, units):
    empty = (cells["x"] > 1) & cells["zone"].duplicated()
    model = fit(
        zones.assign(cases=zones["cases"].where(zones.index != 3, 0)),
        support=units.assign(pop=cells["pop"].mask(empty, 0)),
    )
    shared = model.downscale()
    assert (shared.loc[empty, ["pred", "obs_lower", "obs_upper"]] == 0).all(axis=None)
    of_zone = shared[(cells["zone"] == 3) & ~empty]
    assert (of_zone["obs_upper"] == 0).all() and of_zone["pred"].between(0, 1e-300, "neither").all()
    assert (model.downscale_grid()["pred"] == 0).sum() == (empty | (cells["zone"] == 3)).sum()


def test_units_outside_every_zone_get_the_prediction(cells, zones, units):
    outside = cells["zone"] < 3
    gap = outside.idxmax()
    with pytest.warns(CfgeoWarning, match=f"{outside.sum()} of 400 units lie outside every zone"):
        model = fit(zones.iloc[3:], support=units.assign(x=cells["x"].drop(gap)))
    with pytest.warns(CfgeoWarning, match=f"1 units outside the fitted zones lack.*row {gap}"):
        shared = model.downscale()
    names = ["pred", "obs_lower", "obs_upper"]
    assert_allclose(shared.loc[outside, names].drop(gap), model.predict(units).loc[outside, names].drop(gap))


def test_one_unit_in_each_zone_is_the_ordinary_fit(cells, units):
    ordinary = fit(cells)
    model = fit(cells[["cases", "geometry"]], support=units.iloc[::-1])
    pd.testing.assert_frame_equal(model.predict(), ordinary.predict())
    assert_allclose(model.downscale()[["pred", "obs_lower", "obs_upper"]].T, [cells["cases"].iloc[::-1]] * 3, atol=1e-9)
    weighted = fit(cells[["score", "geometry"]], "score ~ x", "gaussian", support=units, weights="pop")
    pd.testing.assert_frame_equal(
        weighted.coefficients, fit(cells, "score ~ x", "gaussian", weights="pop").coefficients
    )


def test_the_grid_holds_the_units_values(model, cells):
    surface = model.downscale_grid()
    assert_allclose(surface["pred"][::-1].ravel(), model.downscale()["pred"])
    assert surface.bounds == pytest.approx(cells.total_bounds)
    assert caption_of("obs_upper", surface.metadata).title == "True cases, upper 95 % limit"


def test_gridded_points_are_cells_and_other_points_are_not(model, zones, units):
    centres = fit(zones, support=units.set_geometry(units.centroid))
    assert_allclose(centres.downscale_grid()["pred"], model.downscale_grid()["pred"], rtol=1e-6)
    assert_allclose(centres.predict_grid(1000)["pred"], model.predict_grid(1000)["pred"], rtol=1e-6)
    xy = units.centroid.get_coordinates().to_numpy() + np.random.default_rng(0).uniform(-200, 200, (len(units), 2))
    scattered = fit(zones, support=units.set_geometry(gpd.points_from_xy(*xy.T), crs=CRS))
    with pytest.raises(InputError, match="not the cells of one regular grid"):
        scattered.downscale_grid()
    with pytest.raises(InputError, match="needs 'pop', and the fine units are not polygons"):
        scattered.predict_grid(500)
    assert np.nanmedian(scattered.predict_grid(500, layers=["rate"])["rate"]) == pytest.approx(0.03, rel=0.3)


def test_what_cannot_be_downscaled_is_refused(model, cells, zones, units, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="needs a model that was fitted with support="):
        cfgeo.fit(cells, "score ~ 1").downscale()
    with pytest.raises(InputError, match="fitted without time"):
        model.downscale(time=2020)
    strata = pd.concat([zones.assign(sex="f"), zones.assign(sex="m", cases=zones["cases"] // 2)], ignore_index=True)
    by_sex = fit(strata, "cases ~ sex + offset(log(pop))", support=units)
    assert by_sex.coefficients["estimate"].iloc[1] == pytest.approx(np.log(0.5), abs=0.05)
    with pytest.raises(InputError, match="Some zones have several rows"):
        by_sex.downscale()
    with pytest.warns(CfgeoWarning, match="leaves out the fine units, as sex has several values"):
        by_sex.export(tmp_path)
    monkeypatch.setattr(downscale, "MAX_VALUES", 399)
    with pytest.raises(InputError, match="make 400 rows; the limit is 399"):
        model.downscale()
