import numpy as np
import pytest
import shapely
from pyproj import CRS
from scipy.spatial.distance import cdist

from cfgeo._geo.grid import Grid, Window
from cfgeo._geo.masks import Near, kd_tree
from cfgeo._geo.spans import find_spans

GRID = Grid(CRS(27700), 0, 100, 1, 1.25, 100, 80)
X, Y = GRID.centres(GRID.whole).reshape(-1, 2).T


@pytest.mark.parametrize("seed", range(5))
def test_spans_agree_with_geos_on_overlapping_polygons_with_holes_and_parts(seed):
    rng = np.random.default_rng(seed)

    def blobs(radius):
        return shapely.buffer(shapely.multipoints(rng.uniform(-10, 110, (6, 8, 2))), radius, quad_segs=2)

    shapes = np.append(shapely.difference(blobs(14), blobs(5)), [None, shapely.Point(5, 5), shapely.Polygon()])
    spans = find_spans(shapes, GRID.transform, GRID.shape)
    truth = shapely.contains_xy(shapes[:, None], X, Y)
    cell, owner = spans.cells(GRID.whole)
    assert sorted(zip(owner, cell, strict=True)) == sorted(map(tuple, np.argwhere(truth)))
    np.testing.assert_array_equal(spans.counts(len(shapes)), truth.sum(axis=1))
    assert spans.overlap()
    window = Window(slice(13, 47), slice(29, 88))
    np.testing.assert_array_equal(spans.owners(window), spans.owners(GRID.whole).reshape(GRID.shape)[window].ravel())


def test_borders_through_cell_centres_leave_no_gap_and_no_overlap():
    grid = Grid(CRS(27700), -0.05, 2.05, 0.1, 0.1, 20, 20)
    corners = np.random.default_rng(0).integers(0, 21, (40, 2)) / 10
    triangles = shapely.delaunay_triangles(shapely.multipoints([*corners, (0, 0), (0, 2), (2, 0), (2, 2)]))
    spans = find_spans(shapely.get_parts(triangles), grid.transform, grid.shape)
    np.testing.assert_array_equal(np.sort(spans.cells(grid.whole)[0]), np.arange(400))
    assert not spans.overlap()


@pytest.mark.parametrize("distance", [0.7, 6, 25])
def test_nearness_by_blocks_equals_brute_force(distance):
    sites = np.random.default_rng(1).uniform(0, 70, (15, 2))
    xy = GRID.centres(Window(slice(0, 77), slice(0, 91)))
    truth = cdist(xy.reshape(-1, 2), sites).min(axis=1) <= distance
    np.testing.assert_array_equal(Near(kd_tree(sites), distance).holds(xy).ravel(), truth)
