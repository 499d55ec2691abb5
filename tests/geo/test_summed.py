import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._geo.grid import Grid, regular_grid
from tests.geo.helpers import CRS, SOUTH, WEST, cells_as_polygons, on_cells, sample_covariates, squares, write_raster

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

AREA = shapely.box(WEST, SOUTH, WEST + 8000, SOUTH + 8000)
PEOPLE = np.random.default_rng(0).integers(20, 80, (16, 16)).astype(float)
FORMULA = "cases ~ offset(log(pop))"


def districts(seed, count=40):
    seeds = shapely.multipoints(np.random.default_rng(seed).uniform(0, 8000, (count, 2)) + [WEST, SOUTH])
    shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=AREA)), AREA)
    return gpd.GeoDataFrame(geometry=shapes, crs=CRS)


def summed_in(geometry, source):
    return sample_covariates(geometry, {"pop": cfgeo.summed(source)}, ["pop"])["pop"].to_numpy()


@pytest.fixture(scope="module")
def raster(tmp_path_factory):
    path = tmp_path_factory.mktemp("people") / "pop.tif"
    return write_raster(path, {"pop": PEOPLE}, Affine(500, 0, WEST, 0, -500, SOUTH + 8000))


@pytest.fixture(scope="module")
def polygons():
    return gpd.GeoDataFrame({"pop": PEOPLE[::-1].ravel()}, geometry=squares(16, 16))


@pytest.fixture(scope="module")
def areas(polygons):
    zones = districts(1)
    shared = shapely.area(shapely.intersection(zones.geometry.to_numpy()[:, None], polygons.geometry.to_numpy()))
    heads = shared @ polygons["pop"].to_numpy() / 500**2
    return zones.assign(heads=heads, cases=np.random.default_rng(0).poisson(0.05 * heads))


@pytest.fixture(scope="module")
def model(areas, raster):
    return cfgeo.fit(areas, FORMULA, "poisson", covariates=cfgeo.summed(raster))


def test_counts_are_shared_by_area(areas, raster, polygons):
    for source in (raster, (raster, 1), polygons, (polygons, "pop")):
        np.testing.assert_allclose(summed_in(areas.geometry, source), areas["heads"], rtol=1e-9)
        np.testing.assert_allclose(summed_in(areas.geometry.to_crs(4326), source), areas["heads"], rtol=1e-3)
    np.testing.assert_allclose(summed_in(areas.geometry, polygons.to_crs(4326)), areas["heads"], rtol=1e-3)


@pytest.mark.parametrize(("crs", "size"), [(CRS, 1700), (CRS, 29), (3035, 900), (4326, 700), (3857, 20_000)])
def test_a_grid_conserves_the_total(raster, areas, crs, size):
    bounds = gpd.GeoSeries([AREA.buffer(200)], crs=CRS).to_crs(crs).total_bounds
    grid = regular_grid(pyproj.CRS(crs), size, bounds)
    for source in (raster, (areas, "heads"), (areas.to_crs(4326), "heads")):
        cells = on_cells(grid, cfgeo.summed(source))
        np.testing.assert_allclose(np.nansum(cells), PEOPLE.sum(), rtol=1e-8)
        if grid.size < 1000 and source is not raster:
            np.testing.assert_allclose(cells, summed_in(cells_as_polygons(grid), source), atol=0.05, rtol=1e-3)


def test_polygons_are_shared_across_the_antimeridian_and_beyond_a_grid():
    islands = gpd.GeoDataFrame({"pop": [600]}, geometry=[shapely.box(178, -1, -176, 1)], crs=4326)
    boxes = gpd.GeoSeries([shapely.box(170, -5, 180, 5), shapely.box(-180, -5, -170, 5), shapely.box(0, 0, 1, 1)])
    np.testing.assert_allclose(summed_in(boxes.set_crs(4326), islands), [200, 400, np.nan])
    grid = Grid(pyproj.CRS(4326), -180, 1, 2, 1, 3, 1)
    np.testing.assert_allclose(on_cells(grid, cfgeo.summed((islands, "pop"))), [100, 100, np.nan])


def test_a_flat_risk_is_mapped_flat_and_cells_add_up(model, areas, raster, polygons, tmp_path):
    np.testing.assert_allclose(model.predict()["rate"], 0.05, rtol=0.2)
    polygons.to_file(tmp_path / "census.shp")
    summed = cfgeo.summed
    for covariates in (
        summed(raster),
        summed(summed(polygons)),
        [summed((raster, "pop"))],
        {"pop": (summed(areas), "heads")},
        {"pop": summed(tmp_path / "census.shp")},
    ):
        surface = model.predict_grid(2000, mask=AREA, covariates=covariates, layers=["pred"])
        np.testing.assert_allclose(surface["pred"].sum(), areas["cases"].sum(), rtol=0.02)
        assert "note" not in surface.metadata


def test_an_exposure_that_is_not_summed_draws_a_warning(model, areas, raster, polygons):
    for source, treatment in ((raster, "averaged"), (polygons, "copied whole")):
        message = rf"'pop' is the exposure.*{treatment}.*cfgeo.summed"
        with pytest.warns(CfgeoWarning) as caught:
            cfgeo.fit(areas, FORMULA, "poisson", covariates={"pop": source})
        assert caught[0].message.args[0].startswith("'pop' is the exposure")
        with pytest.warns(CfgeoWarning, match=message):
            model.predict(areas, covariates={"pop": source})
        with pytest.warns(CfgeoWarning, match=message):
            model.predict_grid(2000, mask=AREA, covariates={"pop": source})
        model.predict_grid(500, mask=AREA, covariates={"pop": source})  # each cell is one pixel or polygon
    with pytest.warns(CfgeoWarning, match="'pop' is the exposure"):
        model.predict_grid(250, mask=AREA, covariates=raster)
    model.predict_grid(2000, mask=AREA, covariates=raster, layers=["rate"])
    cfgeo.fit(areas.assign(area=areas.area / 500**2), "cases ~ offset(log(pop * area))", "poisson", covariates=raster)


def test_what_a_sum_leaves_out_is_named(raster, polygons):
    astride = gpd.GeoSeries([shapely.box(WEST - 500, SOUTH, WEST + 500, SOUTH + 500)], index=["shore"], crs=CRS)
    with pytest.warns(CfgeoWarning, match="covers only a part of row shore"):
        assert summed_in(astride, raster) == PEOPLE[-1, 0]
    with pytest.warns(CfgeoWarning, match="leave out row 0 of its polygons"):
        assert np.isnan(summed_in(astride, polygons.assign(pop=polygons["pop"].where(polygons.index > 0))))
    with pytest.warns(CfgeoWarning, match="leave out rows"):
        assert np.isnan(summed_in(astride, polygons.assign(pop=np.nan)))


def test_what_cannot_be_summed_is_refused(model, areas, raster, polygons):
    for source in (raster, polygons):
        with pytest.raises(InputError, match="points and lines have none.*without cfgeo.summed"):
            model.predict(gpd.GeoDataFrame(geometry=areas.centroid), covariates=cfgeo.summed(source))
    with pytest.raises(InputError, match="count_events"):
        summed_in(areas.geometry, polygons.set_geometry(polygons.centroid))
    with pytest.raises(InputError, match="categories, which cannot be summed"):
        cfgeo.fit(areas, "cases ~ factor(pop)", covariates=cfgeo.summed(raster))
    with pytest.raises(InputError, match="which variable is summed"):
        model.predict(areas, covariates=cfgeo.summed((raster, 1)))
    for source in (5, {"pop": raster}):
        with pytest.raises(InputError, match="takes a raster or a GeoDataFrame"):
            cfgeo.summed(source)
