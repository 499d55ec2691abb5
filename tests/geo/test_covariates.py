import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine

import cfgeo
from cfgeo import CfgeoWarning, InputError
from tests.geo.helpers import (
    CRS,
    SOUTH,
    WEST,
    centres,
    point_model,
    points,
    sample_covariates,
    scatter,
    squares,
    write_raster,
)

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

AREA = shapely.box(WEST, SOUTH, WEST + 10_000, SOUTH + 6000)


def transform(size, margin=0):
    return Affine(size, 0, WEST - margin, 0, -size, SOUTH + 6000 + margin)


def plane(x, y):
    return np.asarray((x - WEST) / 5000 - (y - SOUTH) / 2000)


def plane_raster(path, affine, shape, crs=CRS):
    rows, columns = np.indices(shape).reshape(2, -1)
    at = gpd.GeoSeries.from_xy(*rasterio.transform.xy(affine, rows, columns), crs=crs).to_crs(CRS)
    return write_raster(path, {None: plane(at.x, at.y).reshape(shape)}, affine, crs)


def x_on_grid(cell_size, source, **keywords):
    """The covariate that each cell was given, recovered from the linear predictor."""
    surface = point_model().predict_grid(cell_size, covariates={"x": source}, mask=AREA, **keywords)
    intercept, slope = point_model().coefficients["estimate"]
    return (surface["link"] - surface["field"] - intercept) / slope, surface


@pytest.mark.parametrize(
    "affine, shape, crs, tolerance",
    [
        (transform(1000, 2000), (10, 14), CRS, 1e-9),
        (transform(50, 500), (140, 220), CRS, 1e-9),
        (Affine(0.02, 0, -2.36, 0, -0.01, 53.5), (14, 14), 4326, 1e-3),
        (Affine(0.001, 0, -2.36, 0, -0.001, 53.5), (140, 280), 4326, 5e-3),
        (Affine(0.02, 0, 357.64, 0, -0.01, 53.5), (14, 14), 4326, 1e-3),
        (Affine(0.001, 0, 357.64, 0, -0.001, 53.5), (140, 280), 4326, 5e-3),
        (Affine(700, 100, WEST - 4000, 100, 700, SOUTH - 4000), (20, 25), CRS, 1e-7),
    ],
    ids=["coarser", "finer", "coarser degrees", "finer degrees", "coarser 0-360", "finer 0-360", "skewed, south-up"],
)
def test_a_plane_is_recovered_from_any_raster(tmp_path, affine, shape, crs, tolerance):
    x, surface = x_on_grid(500, plane_raster(tmp_path / "r.tif", affine, shape, crs))
    at = centres(surface)
    np.testing.assert_allclose(x.ravel(), plane(at.x, at.y), atol=tolerance)


@pytest.mark.parametrize("nodata, gap, dtype", [(-9999, -9999, "int16"), (None, np.nan, "float32")])
def test_a_finer_raster_is_averaged_over_its_valid_pixels(tmp_path, nodata, gap, dtype):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((60, 100)) < 0.2, np.nan, rng.integers(0, 50, (60, 100)))
    values[:5, :5] = np.nan
    bands = {"other": np.ones((60, 100)), "x": np.nan_to_num(values, nan=gap)}
    path = write_raster(tmp_path / "r.tif", bands, transform(100), nodata=nodata, dtype=dtype)
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.offsets = (1, 0.1), (0, -2)
    truth = np.ma.masked_invalid(values).reshape(12, 5, 20, 5).mean(axis=(1, 3)).filled(np.nan) / 10 - 2
    with pytest.warns(CfgeoWarning, match="1 cells inside the mask have no prediction: 'x' is missing in 1"):
        x, surface = x_on_grid(500, path)
    np.testing.assert_allclose(x, truth, atol=1e-5)
    assert np.isfinite(surface["field"]).all()
    sampled = sample_covariates(squares(20, 12).to_crs(4326), path, ["x"], [])
    np.testing.assert_allclose(sampled["x"].to_numpy().reshape(12, 20)[::-1], truth, atol=1e-12)


def test_nodata_is_neither_interpolated_nor_grown(tmp_path):
    values = np.full((6, 10), 3.0)
    values[2, 4] = -9999
    with pytest.warns(CfgeoWarning, match="16 cells"):
        x, _ = x_on_grid(250, write_raster(tmp_path / "r.tif", {"x": values}, transform(1000), nodata=-9999))
    np.testing.assert_allclose(x, np.kron(np.where(values < 0, np.nan, values), np.ones((4, 4))))


@pytest.mark.parametrize("cell_size", [100, 500])
def test_a_mask_band_and_the_end_of_a_raster_count_as_nodata(tmp_path, cell_size):
    values = np.full((60, 50), 3)
    values[:10] = 200
    path = write_raster(tmp_path / "r.tif", {"x": values}, transform(100), dtype="uint8")
    with rasterio.open(path, "r+") as raster:
        raster.write_mask(values == 3)
    with pytest.warns(CfgeoWarning, match="'x' is missing"):
        x, surface = x_on_grid(cell_size, path)
    at = centres(surface)
    np.testing.assert_allclose(x.ravel(), np.where((at.x < WEST + 5000) & (at.y < SOUTH + 5000), 3, np.nan))


def test_raster_covariates_leave_no_seams_between_tiles(tmp_path):
    area = shapely.box(WEST, SOUTH, WEST + 10_000, SOUTH + 100)
    for size in (5, 100):
        affine = Affine(size, 0, WEST - 200, 0, -size, SOUTH + 300)
        path = plane_raster(tmp_path / f"{size}.tif", affine, (500 // size, 10_400 // size))
        surface = point_model().predict_grid(10, covariates={"x": path}, mask=area, layers=["pred"])
        at = centres(surface)
        truth = point_model().predict(gpd.GeoDataFrame({"x": plane(at.x, at.y)}, geometry=at))
        np.testing.assert_allclose(surface["pred"].ravel(), truth["pred"], atol=1e-9)


def test_categories_take_the_mode_or_the_nearest_pixel_and_a_new_one_is_nodata(tmp_path):
    model = point_model("y ~ factor(use)")
    use = np.random.default_rng(0).choice([1, 3], (12, 20))
    use[0, 0] = 7
    fine = np.kron(use, np.ones((5, 5)))
    fine[2::5] = 2  # every cell's centre is in a minority class
    coarse_path = write_raster(tmp_path / "coarse.tif", {"use": use}, transform(500), dtype="uint8")
    fine_path = write_raster(tmp_path / "fine.tif", {"use": fine}, transform(100), dtype="uint8")
    for path, size, expected in ((fine_path, 500, use), (coarse_path, 250, np.kron(use, np.ones((2, 2))))):
        with pytest.warns(CfgeoWarning) as caught:
            surface = model.predict_grid(size, covariates=path, mask=AREA)
        assert any("'use'" in str(w.message) and "7" in str(w.message) for w in caught)
        rows = gpd.GeoDataFrame({"use": np.where(expected == 7, np.nan, expected).ravel()}, geometry=centres(surface))
        np.testing.assert_allclose(surface["pred"].ravel(), model.predict(rows)["pred"])
    sampled = sample_covariates(squares(20, 12), fine_path, ["use"], ["use"])
    np.testing.assert_array_equal(sampled["use"], use[::-1].ravel())


def test_every_way_to_name_a_band(tmp_path):
    ones = np.ones((6, 10))
    stack = write_raster(tmp_path / "stack.tif", {"a": ones, "X ": 2 * ones, "b": 3 * ones}, transform(1000))
    lone = write_raster(tmp_path / "x.tif", {None: 4 * ones}, transform(1000))
    with rasterio.open(stack) as opened:
        cases = [(stack, 2), (opened, 2), ([lone], 4), ({"x": str(stack)}, 2), ({"x": (stack, "b")}, 3)]
        for covariates, value in [*cases, ({"x": (stack, 1)}, 1), ({"x": lone}, 4), ({"x": 5}, 5)]:
            assert sample_covariates(points().geometry, covariates, ["x"], [])["x"].unique().tolist() == [value]


def test_vector_covariates_come_from_the_holding_polygon_or_the_nearest_feature():
    zones = gpd.GeoDataFrame({"x": np.arange(15.0) / 5}, geometry=squares(5, 3, 2000))
    for features in (zones, zones.set_geometry(zones.centroid), zones.set_geometry(zones.centroid.buffer(1).exterior)):
        x, surface = x_on_grid(500, features.to_crs(4326))
        np.testing.assert_allclose(x, np.kron(np.arange(15).reshape(3, 5)[::-1] / 5, np.ones((4, 4))), atol=1e-9)
        sampled = sample_covariates(centres(surface), {"z": (features.to_crs(3857), "x")}, ["z"], [])
        np.testing.assert_allclose(sampled["z"], x.ravel(), atol=1e-9)


def test_text_categories_from_polygons_and_constants():
    data = points().assign(use=np.array(["", "farm", "town", "wood.v2"])[points()["use"]])
    model = cfgeo.fit(data, "y ~ use")
    zones = gpd.GeoDataFrame({"use": ["wood.v2"]}, geometry=[AREA], crs=CRS)
    surfaces = [model.predict_grid(1000, covariates=c, mask=AREA) for c in (zones, {"use": "wood.v2"})]
    truth = model.predict(gpd.GeoDataFrame({"use": "wood.v2"}, index=range(60), geometry=centres(surfaces[0])))
    for surface in surfaces:
        np.testing.assert_allclose(surface["pred"].ravel(), truth["pred"])


def test_rows_without_geometry_or_cover_get_nan_and_overlaps_a_warning(tmp_path):
    sites = gpd.GeoSeries([shapely.Point(WEST + 9, SOUTH + 9), None, shapely.Point(0, 0)], index=[9, 3, 3], crs=CRS)
    zones = gpd.GeoDataFrame({"use": ["a", "b"]}, geometry=[AREA, AREA], crs=CRS)
    raster = write_raster(tmp_path / "r.tif", {"x": np.ones((6, 10))}, transform(1000))
    with pytest.warns(CfgeoWarning, match="overlap"):
        sampled = sample_covariates(sites, [raster, zones], ["x", "use", "other"], ["use"])
    assert sampled.iloc[0].tolist() == [1, "b"] and sampled.iloc[1:].isna().all(axis=None)
    assert sampled.index.equals(pd.RangeIndex(3))


def test_fit_samples_rasters_as_the_grid_does(tmp_path):
    path = plane_raster(tmp_path / "x.tif", transform(4, 200), (30, 2600))  # several blocks wide
    sites = scatter(WEST, SOUTH + 6100, WEST + 10_000, SOUTH + 6150, CRS)
    np.testing.assert_allclose(sample_covariates(sites, path, ["x"], [])["x"], plane(sites.x, sites.y), atol=1e-9)
    path = plane_raster(tmp_path / "x.tif", transform(1000, 2000), (10, 14))
    sampled = cfgeo.fit(points().drop(columns="x"), "y ~ x", covariates=path)
    given = cfgeo.fit(points().assign(x=plane(points().geometry.x, points().geometry.y)), "y ~ x")
    np.testing.assert_allclose(sampled.coefficients["estimate"], given.coefficients["estimate"], rtol=1e-4)


def test_bad_covariates_name_the_cause(tmp_path):
    ones = np.ones((6, 10))
    stack = write_raster(tmp_path / "stack.tif", {"a": ones, "b": ones}, transform(1000))
    (tmp_path / "text.tif").write_text("not a raster")
    zones = gpd.GeoDataFrame({"x": [1]}, geometry=[AREA])
    for covariates, message in [
        (None, r"needs 'x'.*covariates=\{'x'.*layers=\['field'"),
        (stack, "has 'a', 'b', and the formula needs x"),
        ({"x": stack}, "has 'a', 'b', but no 'x'"),
        ({"x": (stack, 3)}, "but no 3"),
        ({"x": tmp_path / "absent.tif"}, "does not exist"),
        ({"x": tmp_path / "text.tif"}, "cannot be read as a raster"),
        ({"x": write_raster(tmp_path / "bare.tif", {"x": ones}, transform(1000), crs=None)}, "has no CRS"),
        ({"x": zones}, "must have a CRS"),
        ({"x": np.nan}, "must be finite"),
        ({"x": ones}, "cannot use a ndarray"),
        ([{"x": 1}, {"x": 2}], "twice"),
    ]:
        with pytest.raises(InputError, match=message):
            point_model().predict_grid(500, covariates=covariates)
    with pytest.warns(CfgeoWarning, match="'X', which is not used"):
        point_model().predict_grid(1000, covariates={"x": 0, "X": 1})
