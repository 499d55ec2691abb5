"""Zone totals add up, and their intervals hold the truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._geo.shares import zone_shares

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning", "error::RuntimeWarning")

WEST, SOUTH, SIDE = 380_000, 3_940_000, 10_000


def squares(count):
    """The simulated square, cut into `count` by `count` zones."""
    x, y = np.meshgrid(WEST + np.arange(count) * SIDE / count, SOUTH + np.arange(count) * SIDE / count)
    boxes = shapely.box(x, y, x + SIDE / count, y + SIDE / count).ravel()
    return gpd.GeoDataFrame({"zone": np.arange(count**2)}, geometry=boxes, crs=32654)


def zone_of(data, count):
    column, row = (data.geometry.x - WEST) // (SIDE / count), (data.geometry.y - SOUTH) // (SIDE / count)
    return (row * count + column).astype(int)


@pytest.mark.parametrize(
    ("wkt", "expected"),
    [
        ("POINT (1 1)", [1, 0]),
        ("POINT (4 1)", [1, 0]),
        ("POINT (8 4)", [0, 1]),
        ("POINT (9 1)", [0, 0]),
        ("POINT EMPTY", [0, 0]),
        ("POLYGON ((3 0, 7 0, 7 1, 3 1, 3 0))", [0.25, 0.75]),
        ("POLYGON ((4 0, 5 0, 5 1, 4 1, 4 0))", [0, 1]),
        ("POLYGON ((7 0, 9 0, 9 1, 7 1, 7 0))", [0, 0.5]),
        ("POLYGON ((3 1, 5 3, 5 1, 3 3, 3 1))", [0.5, 0.5]),
        ("LINESTRING (3 1, 7 1)", [0.25, 0.75]),
        ("LINESTRING (4 1, 4 2, 7 2)", [0.25, 0.75]),
        ("LINESTRING (5 1, 5 1)", [0, 1]),
    ],
)
def test_shares(wkt, expected):
    zones = gpd.GeoSeries([shapely.box(0, 0, 4, 4), shapely.box(4, 0, 8, 4)], crs=3857)
    assert_allclose(zone_shares(gpd.GeoSeries.from_wkt([wkt], crs=3857), zones).toarray()[:, 0], expected)


def test_shares_across_the_antimeridian():
    zones = gpd.GeoSeries([shapely.box(170, -20, 180, -10), shapely.box(-180, -20, -170, -10)], crs=4326)
    cells = gpd.GeoSeries([shapely.box(179.75, -15, 180.75, -14), shapely.box(182, -15, 183, -14)], crs=4326)
    for rows in (cells, cells.to_crs(32760)):
        assert_allclose(zone_shares(rows, zones).toarray(), [[0.25, 0], [0.75, 1]], atol=1e-6)


def test_totals_means_and_rates_equal_a_groupby(model, points):
    zones = squares(3).set_axis(list("aabcdefgh"))
    groups = points.assign(pred=model.predict()["pred"]).groupby(zone_of(points, 3))
    total, mean = (model.aggregate(zones, statistic=statistic, draws=100) for statistic in ("total", "mean"))
    assert_frame_equal(total[zones.columns], zones)
    assert_allclose(total["rows"], groups.size())
    assert_allclose(total["pred"], groups["pred"].sum())
    assert_allclose(mean["pred"], groups["pred"].mean())
    assert_allclose(mean["pred_sd"] * mean["rows"], total["pred_sd"])
    assert_allclose(total["rate"], groups["pred"].sum() / groups["pop"].sum())
    assert ((total.pred_lower < total.pred) & (total.pred < total.pred_upper)).all()


def test_straddling_cells_add_up_in_any_crs(model, points):
    cells = squares(10).assign(x1=0.3, x2=0.0, use="shop", pop=100.0)
    zones = squares(3).set_geometry(squares(3).scale(1.2, 1.2, origin=(WEST + 5000, SOUTH + 5000)))
    whole, parts = model.aggregate(data=cells, draws=100), model.aggregate(zones.to_crs(4326), cells, draws=100)
    assert parts.crs == 4326
    assert parts["pred"].sum() == pytest.approx(whole["pred"].item(), rel=1e-12)
    assert whole["pred"].item() == pytest.approx(model.predict(cells)["pred"].sum(), rel=1e-12)
    assert_allclose(parts["rows"], [9, 12, 9, 12, 16, 12, 9, 12, 9], rtol=1e-3)


def test_zones_from_a_file(model, tmp_path):
    for count in (1, 2):
        squares(count).to_file(tmp_path / "zones.gpkg", layer=f"by{count}")
    from_file = model.aggregate(tmp_path / "zones.gpkg", layer="by2", draws=100)
    assert_allclose(from_file["pred_upper"], model.aggregate(squares(2), draws=100)["pred_upper"])


def test_a_zone_of_one_row_has_that_rows_uncertainty(model, points):
    rows = points[:30]
    zones, single = model.aggregate(rows.buffer(0.01), rows, draws=4000, level=0.8), model.predict(rows, level=0.8)
    for name in ("pred_sd", "pred_lower", "pred_upper"):
        assert (zones[name] / single[name]).median() == pytest.approx(1, abs=0.1)


def test_trials_turn_probabilities_into_counts(points):
    counts = cfgeo.fit(points, "cbind(k, n - k) ~ x1", "binomial")
    probability = counts.predict()["pred"]
    for model in (counts, cfgeo.fit(points, "I(k / n) ~ x1", "binomial", weights="n")):
        total, mean = (model.aggregate(statistic=statistic, draws=100).iloc[0] for statistic in ("total", "mean"))
        assert total["pred"] == pytest.approx(probability @ points.n)
        assert mean["pred"] == pytest.approx(probability.mean())
        assert total["rate"] == mean["rate"] == pytest.approx(total["pred"] / points.n.sum())
    with pytest.raises(InputError, match="needs the trials"):
        counts.aggregate(data=points.drop(columns="n"))


def test_whatever_is_not_counted_once_is_reported(model, points):
    zones = squares(2)
    with pytest.warns(CfgeoWarning, match=f"outside every zone.*{(zone_of(points, 2) == 3).sum()} whole rows"):
        model.aggregate(zones[:3], draws=100)
    with pytest.warns(CfgeoWarning, match="zones overlap"):
        nested = model.aggregate(pd.concat([zones, squares(1)]), draws=100)
    assert nested["pred"].iloc[4] == pytest.approx(nested["pred"].iloc[:4].sum())
    with pytest.warns(CfgeoWarning, match="1 of 4 zones hold no data"):
        assert model.aggregate(zones, points[zone_of(points, 2) != 1], draws=100)["pred"].isna().sum() == 1
    with pytest.warns(CfgeoWarning, match="1 rows lack.*row 7"):
        model.aggregate(zones, points.assign(x1=points.x1.drop(7)), draws=100)
    with pytest.warns(CfgeoWarning, match="kept as pred_input"):
        assert (model.aggregate(zones.assign(pred=5), draws=100)["pred_input"] == 5).all()


def test_bad_arguments(model, points):
    for keywords, message in (
        ({"zones": points}, "polygons"),
        ({"zones": squares(2).set_crs(None, allow_override=True)}, "zones must have a CRS"),
        ({"zones": squares(2).translate(50_000)}, "lies in any zone"),
        ({"statistic": "sum"}, "'total' or 'mean'"),
        ({"draws": 10**9}, "at most"),
        ({"level": 95}, "level"),
    ):
        with pytest.raises(InputError, match=message):
            model.aggregate(**keywords)


def replicates(family, design, seeds, counts):
    """Zone means beside their true values, for zones of each size."""
    results = []
    for seed in seeds:
        data = cfgeo.simulate(design, 1000, family=family, seed=seed)
        model, threshold = cfgeo.fit(data, "y ~ x1 + x2", family), data.mu.median()
        zones = pd.concat([squares(count).assign(count=count) for count in counts], ignore_index=True)
        truth = np.concatenate([data.mu.groupby(zone_of(data, count)).mean() for count in counts])
        for draws in (256, None):
            with pytest.warns(CfgeoWarning, match="overlap"):
                result = model.aggregate(zones, statistic="mean", exceed=threshold, draws=draws, seed=seed)
            results.append(result.assign(truth=truth, above=truth > threshold, drawn=bool(draws)))
    return pd.concat(results)


@pytest.fixture(scope="module")
def both_ways():
    cases = [("poisson", "coarse"), ("gaussian", "multiscale"), ("binomial", "fine")]
    return pd.concat(replicates(*case, range(20 * i, 20 * i + 20), (2, 8)) for i, case in enumerate(cases))


@pytest.fixture(params=[True, False], ids=["drawn", "by default"])
def simulated(both_ways, request):
    return both_ways[both_ways.drawn == request.param]


@pytest.mark.parametrize("count", [2, 8])
def test_intervals_cover_the_truth(simulated, count):
    zones = simulated[simulated["count"] == count]
    assert 0.90 <= zones.truth.between(zones.pred_lower, zones.pred_upper).mean() <= 0.98


def test_hotspot_probabilities_are_calibrated(simulated):
    bins = simulated.groupby(pd.cut(simulated.p_exceed, [-1, 0.05, 0.35, 0.65, 0.95, 1]), observed=False)
    assert bins.size().min() > 150
    assert_allclose(bins["above"].mean(), bins["p_exceed"].mean(), atol=0.07)
