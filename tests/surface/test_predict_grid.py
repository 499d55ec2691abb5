import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from scipy.spatial.distance import cdist

import cfgeo
from cfgeo import CfgeoWarning, InputError
from tests.geo.helpers import (
    CRS,
    SOUTH,
    WEST,
    cell_model,
    cells,
    centres,
    point_model,
    points,
    scatter,
    squares,
    with_response,
    write_raster,
)

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")


def assert_on_cells(surface, model, data):
    """Each training cell is one pixel, which holds that row's prediction; there are no others."""
    pixels = surface.to_geodataframe()
    joined = data[["geometry"]].to_crs(surface.crs).sjoin(pixels.set_geometry(pixels.centroid)).sort_index()
    assert len(pixels) == len(joined) == len(data)
    np.testing.assert_allclose(joined.bounds, pixels.bounds.loc[joined["index_right"]], atol=0.01, rtol=0)
    np.testing.assert_allclose(joined["pred"], model.predict()["pred"], rtol=1e-4, atol=1e-4)


def test_a_3_by_2_grid_equals_predict_at_its_centres_and_north_is_up():
    keywords = {"level": 0.8, "breaks": [800, 3000], "exceed": 0.5}
    area = shapely.box(WEST, SOUTH, WEST + 6000, SOUTH + 4000)
    surface = point_model().predict_grid(2000, covariates={"x": 1.5}, mask=area, **keywords)
    assert surface.shape == (2, 3) and surface.transform == Affine(2000, 0, WEST, 0, -2000, SOUTH + 4000)
    x, y = WEST + np.array([1000, 3000, 5000] * 2), SOUTH + np.repeat([3000, 1000], 3)
    rows = gpd.GeoDataFrame({"x": [1.5] * 6}, geometry=gpd.points_from_xy(x, y), crs=CRS)
    truth = point_model().predict(rows, **keywords).drop(columns="geometry")
    assert surface.layers == list(truth.columns) and truth["pred"].nunique() == 6
    for name in surface:
        np.testing.assert_array_equal(surface[name].ravel(), truth[name])


@pytest.mark.parametrize("cell_size", [500, None])
def test_pixels_coincide_with_training_cells(cell_size):
    surface = cell_model().predict_grid(cell_size)
    assert surface.bounds == tuple(cells().total_bounds) and np.isnan(surface["pred"][:3, :4]).all()
    assert_on_cells(surface, cell_model(), cells())


@pytest.mark.parametrize(
    "grid, delivered, cell_size",
    [
        (squares(9, 7, west=WEST + 123.4, south=SOUTH - 77), CRS, 500),
        (squares(9, 7, 92.128649), CRS, 92.13),
        (squares(9, 7), 4326, 500),
        (squares(9, 7), 3857, 500),
        (squares(9, 7, 1000, 1_600_000, 700_000, 3734), 3734, 304.8),
        (squares(9, 7, 1 / 120, 139.5, 35.5, 4326), 4326, None),
    ],
    ids=["shifted", "odd size", "as degrees", "as Web Mercator", "feet", "mesh of degrees"],
)
def test_pixels_coincide_wherever_the_cells_were_made(grid, delivered, cell_size):
    data = with_response(grid).to_crs(delivered)
    model = cfgeo.fit(data, "y ~ x")
    surface = model.predict_grid(cell_size)
    assert surface.shape == (7, 9) and surface.crs == grid.crs
    if not grid.crs.is_geographic:
        assert_on_cells(surface, model, data)
    np.testing.assert_allclose(surface["pred"][::-1].ravel(), model.predict()["pred"], atol=1e-4)


def test_cells_clipped_by_a_border_still_give_their_grid():
    grid = squares(20, 20, west=WEST + 100)
    clipped = grid.intersection(shapely.Point(WEST + 5100, SOUTH + 5000).buffer(4900))
    model = cfgeo.fit(with_response(clipped[clipped.area > 0].reset_index(drop=True)), "y ~ x")
    with pytest.warns(CfgeoWarning, match="hold no cell centre"):
        assert model.predict_grid(500).bounds == tuple(grid.total_bounds)


def test_turned_squares_cannot_be_matched_and_say_so():
    model = cfgeo.fit(with_response(squares(9, 7).rotate(20, (WEST, SOUTH))), "y ~ x")
    with pytest.warns(CfgeoWarning) as caught:
        assert model.predict_grid(500).crs == model.crs
    assert any("do not coincide" in str(warning.message) for warning in caught)


def test_points_on_a_lattice_become_cell_centres():
    data = with_response(squares(9, 7).centroid.translate(250, 250))
    surface = cfgeo.fit(data, "y ~ 1").predict_grid(500)
    assert data.geometry.isin(centres(surface)).all()


def test_smaller_pixels_point_to_rate_which_needs_no_exposure():
    with pytest.warns(CfgeoWarning, match="whole polygon.*Map `rate`"):
        painted = cell_model().predict_grid(250)
    assert painted.bounds == tuple(cells().total_bounds) and "rate" in painted.metadata["note"]
    per_pixel = cell_model().predict_grid(250, covariates={"pop": 10})
    np.testing.assert_allclose(per_pixel["pred"], 10 * painted["rate"])
    model = cfgeo.fit(points(), "cases ~ offset(log(pop))", family="poisson")
    with pytest.raises(InputError, match="needs 'pop'"):
        model.predict_grid(500)
    whole = model.predict_grid(500, covariates={"pop": 7}, exceed=0.02)
    alone = model.predict_grid(500, layers=["rate", "p_exceed"], exceed=0.02)
    for name in alone:
        np.testing.assert_array_equal(alone[name], whole[name])


def test_polygons_smaller_than_a_cell_are_counted():
    with pytest.warns(CfgeoWarning) as caught:
        surface = cell_model().predict_grid(1500)
    missed = len(cells()) - np.isfinite(surface["pred"]).sum()
    assert f"{missed} of {len(cells())} training polygons hold no cell centre" in str(caught[0].message)


def test_a_polygon_left_out_of_the_fit_is_still_mapped():
    data = cells().assign(y=cells()["y"].mask(cells().index == 5))
    with pytest.warns(CfgeoWarning, match="left out"):
        model = cfgeo.fit(data, "y ~ x")
    assert_on_cells(model.predict_grid(500), model, data)


def test_field_layers_need_no_covariates():
    bare = point_model().predict_grid(500, layers=["small_scale", "large_scale", "field"])
    assert bare.layers == ["small_scale", "large_scale", "field"]
    np.testing.assert_array_equal(bare["field"], point_model().predict_grid(500, covariates={"x": 3})["field"])
    np.testing.assert_allclose(bare["large_scale"] + bare["small_scale"], bare["field"], atol=1e-12)


def test_the_default_mask_bridges_the_gaps_between_points_but_not_a_lake():
    sites = scatter(WEST, SOUTH, WEST + 10_000, SOUTH + 10_000, CRS, 1500)
    lake = shapely.Point(WEST + 5000, SOUTH + 5000).buffer(2500)
    surface = cfgeo.fit(with_response(sites[~sites.within(lake)]), "y ~ 1").predict_grid(200, layers="field")
    at, valid = centres(surface), np.isfinite(surface["field"]).ravel()
    assert valid[at.within(shapely.box(*sites.total_bounds).difference(lake))].all()
    assert not valid[at.within(lake.buffer(-1000))].any()


def test_masks_by_distance_polygons_file_and_none(tmp_path):
    surface = point_model().predict_grid(100, mask=150, layers="field")
    distance = cdist(centres(surface).get_coordinates(), points().get_coordinates()).min(axis=1)
    np.testing.assert_array_equal(np.isfinite(surface["field"]).ravel(), distance <= 150)
    surface = cell_model().predict_grid(500, mask=1000, layers="field")
    distance = centres(surface).distance(cells().union_all())
    np.testing.assert_array_equal(np.isfinite(surface["field"]).ravel(), distance <= 1000)
    ring = points().geometry[:2].buffer(1500).difference(points().geometry[:2].buffer(600))
    ring.to_crs(4326).to_file(tmp_path / "ring.geojson")
    for mask in (ring, ring.union_all(), tmp_path / "ring.geojson"):
        surface = point_model().predict_grid(100, mask=mask, layers="field")
        np.testing.assert_array_equal(np.isfinite(surface["field"]).ravel(), centres(surface).within(ring.union_all()))
    assert np.isfinite(cell_model().predict_grid(500, mask=None, layers="field")["field"]).all()


def test_lines_are_mapped_along_their_whole_length():
    starts = points().get_coordinates().to_numpy()[:40]
    roads = gpd.GeoSeries(shapely.linestrings(np.stack([starts, starts + [6000, 0]], axis=1)), crs=CRS)
    surface = cfgeo.fit(with_response(roads), "y ~ 1").predict_grid(250)
    assert np.isfinite(surface["pred"]).ravel()[centres(surface).distance(roads.union_all()) < 240].all()


@pytest.mark.parametrize("crs", [4326, 3857, 2157, "+proj=tmerc +lon_0=-2 +datum=WGS84 +units=ft"])
def test_another_output_crs_holds_the_same_predictions(crs):
    surface = point_model().predict_grid(500, crs=crs, covariates={"x": 0}, mask=None)
    at = centres(surface)
    truth = point_model().predict(gpd.GeoDataFrame({"x": np.zeros(len(at))}, geometry=at))
    assert surface.crs == crs
    np.testing.assert_allclose(surface["pred"].ravel(), truth["pred"], atol=1e-7)
    if crs != 3857:  # whose metres are nominal
        ground = at.to_crs(CRS)
        assert [ground[0].distance(ground[k]) for k in (1, surface.shape[1])] == pytest.approx([500, 500], rel=0.005)


def test_like_copies_a_grid(tmp_path):
    transform = Affine(0.01, 0, -2.29, 0, -0.005, 53.45)
    path = write_raster(tmp_path / "like.tif", {"x": np.zeros((7, 11))}, transform, 4326)
    surface = point_model().predict_grid(like=path, covariates=path)
    again = point_model().predict_grid(like=surface, covariates={"x": 0})
    assert (surface.transform, surface.shape, surface.crs.to_epsg()) == (transform, (7, 11), 4326)
    np.testing.assert_array_equal(surface["pred"], again["pred"])
    for keywords, message in (({"cell_size": 100}, "Leave cell_size out"), ({"crs": CRS}, "Leave one of them out")):
        with pytest.raises(InputError, match=message):
            point_model().predict_grid(like=path, covariates=path, **keywords)


def test_fiji_gets_one_narrow_grid_whichever_way_longitudes_are_written():
    east = with_response(scatter(177, -19, 182, -16, 4326))
    wrapped = east.set_geometry(gpd.points_from_xy((east.geometry.x + 180) % 360 - 180, east.geometry.y), crs=4326)
    models = [cfgeo.fit(data, "y ~ 1") for data in (east, wrapped)]
    first, second = (model.predict_grid(10_000, mask=5000) for model in models)
    assert 525_000 <= first.bounds[2] - first.bounds[0] <= 560_000 and first.transform == second.transform
    np.testing.assert_allclose(first["pred"], second["pred"], atol=1e-6)
    degrees = models[1].predict_grid(10_000, crs=4326)
    assert 176 < degrees.bounds[0] < degrees.bounds[2] < 183 and np.isfinite(degrees["pred"]).mean() > 0.7


def test_a_grid_away_from_the_data_draws_a_warning():
    with pytest.warns(CfgeoWarning, match="outside the training data|mostly prior") as caught:
        point_model().predict_grid(500, mask=shapely.box(0, 0, 1000, 1000), layers="field")
    assert "outside the training data" in str(caught[0].message)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"cell_size": 0.005}, "2,400,000,000,000 cells.*cell_size is in metres"),
        ({"cell_size": 0.005, "lazy": True}, "2,400,000,000,000 cells.*cell_size is in metres"),
        ({"cell_size": 0.1}, r"6,000,000,000 cells.*GB.*lazy=True\).to_geotiff"),
        ({"cell_size": "500"}, "positive number of metres"),
        ({"cell_size": np.nan}, "positive number of metres"),
        ({"layers": ["risk"]}, "no layer 'risk'. Choose from: pred"),
        ({"layers": ["p_exceed"]}, "takes exceed="),
        ({"layers": []}, "empty"),
        ({"mask": -5}, "positive number of metres"),
        ({"mask": points()}, "must consist of polygons"),
        ({"mask": [1]}, "must be polygons"),
        ({"mask": shapely.box(WEST, SOUTH, WEST + 9, SOUTH + 9)}, "No cell has its centre inside"),
        ({"like": 3}, "like= must be"),
        ({"crs": 4978}, "projected or a geographic"),
        ({"level": 95, "lazy": True}, "level"),
        ({"threads": 0, "lazy": True}, "threads"),
    ],
)
def test_bad_input_names_the_cause(keywords, message):
    with pytest.raises(InputError, match=message):
        cell_model().predict_grid(**{"cell_size": 500} | keywords)


def test_points_need_a_cell_size():
    with pytest.raises(InputError, match="Give cell_size"):
        point_model().predict_grid(layers="field")
