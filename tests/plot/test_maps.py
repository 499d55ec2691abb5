"""Maps are rendered, and their pixels are compared with the values that belong at those places."""

import os

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from affine import Affine
from matplotlib import font_manager
from matplotlib.colors import to_hex

import cfgeo
from cfgeo._io.write.styles import DIVERGING, NO_DATA, RISK
from cfgeo._plot import painters
from cfgeo.plot import maps

CORNER = np.array([400_000, 3_950_000])
NORTH_UP = Affine(1000, 0, CORNER[0], 0, -1000, CORNER[1] + 2000)


def colours_at(ax, places):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(places)]


def features(shapes, values):
    moved = shapely.transform(np.array(shapes), lambda xy: xy + CORNER)
    return gpd.GeoDataFrame({"pred": values}, geometry=moved, crs=32654)


def test_a_grid_is_north_up_in_kilometres():
    surface = cfgeo.Surface({"pred": [[9, 5, 5], [5, np.nan, 1]]}, NORTH_UP, 32654)
    ax = surface.plot("pred")
    found = colours_at(ax, CORNER + [[500, 1500], [2500, 500], [1500, 500]])
    assert found == [RISK[-1], RISK[0], to_hex(ax.get_facecolor())]
    assert ax.get_aspect() == 1 and ax.get_xlabel() == "Easting (km)"
    assert "401" in [label.get_text() for label in ax.get_xticklabels()]


def test_grids_in_feet_and_in_degrees():
    ax = cfgeo.Surface({"pred": np.eye(3)}, Affine(10_000, 0, 0, 0, -10_000, 30_000), 3734).plot("pred")
    assert ax.xaxis.get_major_formatter()(10_000 * 3937 / 1200) == "10"
    assert all(label.get_text().lstrip("−").isdigit() for label in ax.get_xticklabels())
    ax = cfgeo.Surface({"pred": np.eye(2)}, Affine(0.1, 0, 10, 0, -0.1, 60.1), 4326).plot("pred")
    assert ax.get_aspect() == pytest.approx(2, rel=0.01) and "Longitude" in ax.get_xlabel()


def test_polygons_with_holes_lines_points_and_missing_values():
    ring = shapely.box(0, 0, 3000, 3000).difference(shapely.box(1000, 1000, 2000, 2000))
    pair = shapely.MultiPolygon([shapely.box(4000, 0, 5000, 1000), shapely.box(4000, 2000, 5000, 3000)])
    shapes = [None, ring, pair, shapely.Point(6000, 500), shapely.LineString([(7000, 0), (7000, 3000)])]
    table = features([*shapes, shapely.box(8000, 0, 9000, 1000), shapely.Polygon()], [5, 9, 1, 9, 1, np.nan, 5])
    ax = maps(table, "pred", ax=plt.figure(dpi=200).add_subplot())
    places = [[500, 500], [1500, 1500], [4500, 500], [4500, 2500], [6000, 500], [7000, 1500], [8500, 500]]
    empty = to_hex(ax.get_facecolor())
    assert colours_at(ax, CORNER + places) == [RISK[-1], empty, RISK[0], RISK[0], RISK[-1], RISK[0], NO_DATA]


def test_very_many_points_are_averaged_in_place(monkeypatch):
    monkeypatch.setattr(painters, "_MAX_DOTS", 100)
    xy = np.random.default_rng(0).uniform(0, [9000, 6000], (5000, 2))
    ax = maps(features(shapely.points(xy), 1.0 * (xy > [4500, 3000]).all(axis=1)), "pred")
    assert not ax.collections
    assert colours_at(ax, CORNER + [[7000, 5000], [7000, 1000], [2000, 5000]]) == [RISK[-1], RISK[0], RISK[0]]


def test_components_share_a_diverging_scale_centred_on_zero():
    layers = {"large_scale": [[-2, 0, 0.5]] * 2, "small_scale": [[-0.1, 0, 0.5]] * 2}
    large, small = cfgeo.Surface(layers, NORTH_UP, 32654).plot(list(layers)).axes
    places = CORNER + [[1500, 500], [2500, 500]]
    assert colours_at(large, places) == colours_at(small, places)
    assert colours_at(small, places)[0] == DIVERGING[len(DIVERGING) // 2]
    assert all(ax.child_axes[0].get_ylabel() for ax in (large, small))


def test_a_model_in_degrees_is_drawn_in_its_metric_crs(model):
    ax = maps(model, "medium_scale", breaks=[500, 1900])
    predicted = model.predict(breaks=[500, 1900]).to_crs(model.crs)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), predicted.get_coordinates())
    np.testing.assert_array_equal(ax.collections[0].get_array(), predicted["medium_scale"])
    assert ax.get_title("left") == "Medium-scale component (0.5–1.9 km)"


def test_the_callers_axes_are_used(model):
    figure, axes = plt.subplots(2, 2)
    assert maps(model, ax=axes) is figure and len(plt.get_fignums()) == 1
    assert [ax.get_title("left").split()[0] for ax in axes.flat] == [
        "Expected",
        "Coefficient",
        "Large-scale",
        "Small-scale",
    ]


@pytest.mark.filterwarnings("error")
def test_japanese_names_find_a_font():
    if "Noto Sans CJK JP" not in font_manager.get_font_names():
        (pytest.fail if os.environ.get("CFGEO_REQUIRE_TOOLS") else pytest.skip)("This needs fonts-noto-cjk.")
    ax = cfgeo.Surface({"感染 $x^$": np.eye(2)}, NORTH_UP, 32654).plot("感染 $x^$")
    ax.figure.canvas.draw()  # warns of any glyph that is missing
    assert ax.get_title("left") == "感染 $x^$"


def test_refusals(model):
    with pytest.raises(cfgeo.InputError, match="no layer 'rate'"):
        maps(model, "rate")
    with pytest.raises(cfgeo.InputError, match="Axes for each layer"):
        maps(model, ax=plt.gca())
    with pytest.raises(cfgeo.InputError, match="apply to a Model"):
        maps(model.predict(), breaks=[1000])
    with pytest.raises(cfgeo.InputError, match="not DataFrame"):
        maps(model.coefficients)
    with pytest.raises(cfgeo.InputError, match="no numeric column"):
        maps(model.predict()[["geometry"]])


def test_a_surface_without_a_risk_shows_its_field_by_default():
    values = np.arange(6.0).reshape(2, 3)
    layers = dict.fromkeys(["field", "field_sd", "large_scale", "small_scale"], values)
    assert len(cfgeo.Surface(layers, Affine(500, 0, 380_000, 0, -500, 390_000), 27700).plot().axes) == 4
