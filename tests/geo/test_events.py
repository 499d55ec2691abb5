import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from cfgeo import CfgeoWarning, InputError, count_events
from tests.geo.helpers import CRS, SOUTH, WEST, scatter, squares

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

BOX = shapely.box(WEST, SOUTH, WEST + 4000, SOUTH + 3000)


@pytest.mark.parametrize("weighted", [False, True])
def test_counts_equal_a_histogram_also_on_grid_lines_and_edges(weighted):
    rng = np.random.default_rng(0)
    x, y = WEST + 250 * rng.integers(0, 17, 90), SOUTH + 250 * rng.integers(0, 13, 90)
    x[0], y[0] = WEST + 4000, SOUTH + 3000
    events = gpd.GeoDataFrame({"w": rng.random(90)}, geometry=gpd.points_from_xy(x, y), crs=CRS)
    cells = count_events(events, BOX, 500, weights="w" if weighted else None, name="cases")
    bins = [SOUTH + 500 * np.arange(7), WEST + 500 * np.arange(9)]
    truth = np.histogram2d(y, x, bins, weights=events["w"] if weighted else None)[0][::-1]
    assert (truth == 0).any()
    np.testing.assert_allclose(cells["cases"].to_numpy().reshape(6, 8), truth)
    assert cells["cases"].dtype.kind == ("f" if weighted else "i") and (cells["coverage"] == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_event_in_an_irregular_area_is_counted_once(seed):
    blobs = scatter(WEST, SOUTH, WEST + 9000, SOUTH + 9000, CRS, 12, seed).buffer(1400)
    area = blobs.difference(blobs.centroid.buffer(300).union_all())
    outline = area.union_all()
    events = scatter(WEST, SOUTH, WEST + 9000, SOUTH + 9000, CRS, 2000, seed + 9)
    within = events[events.within(outline)]
    with pytest.warns(CfgeoWarning, match=f"{2000 - len(within):,} outside the study area, 1 without a location"):
        cells = count_events(pd.concat([events, gpd.GeoSeries([None], crs=CRS)]), area, 400)
    assert cells["count"].tolist() == [within.within(cell).sum() for cell in cells.geometry]
    assert cells["count"].sum() == len(within) == 2001 - cells.attrs["events_left_out"]
    np.testing.assert_allclose(cells["coverage"], cells.intersection(outline).area / 400**2, atol=1e-8)
    assert cells["coverage"].sum() * 400**2 == pytest.approx(outline.area, rel=1e-5)


def test_cells_coincide_with_an_area_that_is_a_grid_in_any_crs_and_paths_work(tmp_path):
    area = squares(8, 6, west=WEST + 123, south=SOUTH + 45)
    events = scatter(*area.total_bounds, CRS)
    events.to_crs(3857).to_file(tmp_path / "events.gpkg")
    area.to_file(tmp_path / "area.gpkg")
    cells = count_events(tmp_path / "events.gpkg", tmp_path / "area.gpkg", 500)
    assert cells.crs == area.crs and cells["count"].sum() == 300
    assert set(cells.bounds.itertuples(index=False)) == set(area.bounds.itertuples(index=False))
    moved = count_events(events, area.to_crs(4326), 500)
    assert moved["count"].tolist() == cells["count"].tolist()


def test_cells_over_longitude_and_latitude_are_in_metres_and_no_events_give_zeros():
    cells = count_events(gpd.GeoSeries([], crs=4326), shapely.box(139.7, 35.6, 139.8, 35.7), 1000)
    assert cells.crs.to_epsg() == 32654 and np.allclose(cells.area, 1e6) and not cells["count"].any()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"cell_size": 0.005}, "480,000,000,000 cells.*metres"),
        ({"cell_size": 0.5}, "48,000,000 cells.*metres"),
        ({"cell_size": -1}, "positive number of metres"),
        ({"points": squares(2, 2)}, "one point"),
        ({"points": [1, 2]}, "must be a GeoDataFrame"),
        ({"area": shapely.Point(0, 0)}, "must consist of polygons"),
        ({"weights": "w"}, "no column 'w'"),
        ({"weights": [1, 2]}, "each of the 3 events"),
        ({"weights": [1, np.nan, -1]}, "rows 1, 2"),
        ({"weights": pd.Series([1, 2, 3], index=[2, 1, 0])}, "index"),
        ({"name": "coverage"}, "taken"),
    ],
)
def test_bad_input_names_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        count_events(**{"points": scatter(*BOX.bounds, CRS, 3), "area": BOX, "cell_size": 500} | change)
