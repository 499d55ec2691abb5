"""Titles, the caller's colours, and what is drawn over and under a map."""

import io
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import geopandas as gpd
import numpy as np
import pytest
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.image import imsave

import cfgeo
from cfgeo._io.write.styles import DIVERGING, RISK
from cfgeo.plot import maps
from tests.geo.helpers import cell_model, cells, points
from tests.plot.test_maps import CORNER, NORTH_UP, colours_at

CENTRES = CORNER + [[500, 1500], [1500, 1500], [2500, 1500]]
NEUTRAL = DIVERGING[len(DIVERGING) // 2]


def surface(name, values):
    return cfgeo.Surface({name: [values, [np.nan] * 3]}, NORTH_UP, 32654)


def titles(figure):
    return [" ".join(ax.get_title("left").split()) for ax in figure.axes]


def ticks(ax):
    return [label.get_text() for label in ax.child_axes[0].get_yticklabels()]


def near(colour):
    return pytest.approx(to_rgb(colour), abs=0.03)


@pytest.fixture(scope="module")
def binary():
    return cfgeo.fit(points().assign(found=points()["y"] > 0.5), "found ~ x", "binomial")


def test_the_uncertainty_of_a_probability_is_its_sd(binary):
    assert titles(maps(binary))[:2] == ["Probability of found", "SD of the probability of found"]


def test_a_constant_layer_gets_words_and_no_colours(binary):
    ax = binary.predict_grid(1000, covariates={"x": 0}, layers="obs_upper", level=0.9999).plot("obs_upper")
    assert [text.get_text() for text in ax.texts] == ["1 everywhere"] and not ax.images and not ax.child_axes


def test_the_data_share_their_colours_with_the_estimate_and_its_limits():
    figure = cell_model().plot(["observed", "pred", "pred_upper", "observed_rate"])
    assert titles(figure)[:3] == ["Observed cases", "Expected cases", "Expected cases, upper 95 % limit"]
    assert ticks(figure.axes[0]) == ticks(figure.axes[1]) == ticks(figure.axes[2]) != ticks(figure.axes[3])
    np.testing.assert_allclose(figure.axes[3].collections[0].get_array(), cells()["cases"] / cells()["pop"])


def test_residuals_are_neutral_at_zero():
    for ax in (cell_model().plot("residual"), *maps(cell_model().residuals()).axes):
        assert to_hex(ax.collections[0].to_rgba(np.zeros(1))[0]) == NEUTRAL


def test_a_callers_colours_and_limits():
    ax = surface("pred", [-5, 2.5, 50]).plot("pred", cmap="cividis", vmin=0, vmax=10)
    assert list(map(to_rgb, colours_at(ax, CENTRES))) == [near(colormaps["cividis"](at)) for at in (0.0, 0.25, 1.0)]
    assert (ticks(ax)[0], ticks(ax)[5], ticks(ax)[-1]) == ("≤ 0", "5", "≥ 10")


@pytest.mark.parametrize(("low", "first"), [(-1, DIVERGING[0]), (0, NEUTRAL)])
def test_zero_stays_neutral_between_any_limits(low, first):
    ax = surface("field", [-1, 0, 4]).plot("field", vmin=low, vmax=4)
    assert list(map(to_rgb, colours_at(ax, CENTRES))) == [near(first), near(NEUTRAL), near(DIVERGING[-1])]


def test_sites_and_outlines_lie_in_place_from_any_crs(tmp_path):
    sites = gpd.GeoSeries(shapely.points(CENTRES), crs=32654).to_crs(4326)
    gpd.GeoSeries([shapely.box(*CORNER, *(CORNER + 1000))], crs=32654).to_crs(3857).to_file(tmp_path / "edge.gpkg")
    border, dots = surface("pred", [1, 2, 3]).plot("pred", sites=sites, outline=tmp_path / "edge.gpkg").collections
    np.testing.assert_allclose(dots.get_offsets(), CENTRES, atol=0.01, rtol=0)
    np.testing.assert_allclose(border.get_segments()[0].max(axis=0), CORNER + 1000, atol=0.01, rtol=0)
    _, edge, centres = cell_model().plot("rate", sites=True, outline=True).collections
    assert len(edge.get_segments()) == 1 and len(centres.get_offsets()) == len(cells())


@pytest.fixture
def tiles():
    """The address of a server on this machine, whose tiles under /green/ are green and whose others are missing."""
    pytest.importorskip("contextily")
    picture = io.BytesIO()
    imsave(picture, np.tile([0.0, 1.0, 0.0], (256, 256, 1)), format="png")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path.startswith("/green/") else 404)
            self.end_headers()
            self.wfile.write(picture.getvalue())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_base_map_shows_around_and_through_the_values(tiles, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    ax = surface("pred", [1, 5, 9]).plot("pred", basemap=tiles + "/green/{z}/{x}/{y}.png")
    under, beside = colours_at(ax, CORNER + [[2500, 1500], [2500, 500]])
    assert beside == "#00ff00" and to_rgb(under) == near(0.75 * np.array(to_rgb(RISK[-1])) + [0, 0.25, 0])
    with pytest.warns(cfgeo.CfgeoWarning, match="base map could not be loaded.*404"):
        assert len(surface("pred", [1, 5, 9]).plot("pred", basemap=tiles + "/none/{z}/{x}/{y}.png").images) == 1


def test_the_default_base_map_is_openstreetmap(monkeypatch):
    asked = []
    monkeypatch.setattr(pytest.importorskip("contextily"), "add_basemap", lambda ax, **given: asked.append(given))
    surface("pred", [1, 5, 9]).plot("pred", basemap=True)
    assert [given["source"].name for given in asked] == ["OpenStreetMap.Mapnik"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cmap": "sunset"}, "matplotlib colour map"),
        ({"vmin": "0"}, "vmin must be one finite number"),
        ({"vmin": 20}, "Set vmin below vmax"),
        ({"sites": True}, "does not keep the training rows"),
        ({"sites": 3}, "not int"),
        ({"sites": gpd.GeoSeries([shapely.Point(0, 0)])}, "has no CRS"),
        ({"outline": points()}, "these are points"),
        ({"basemap": True}, "pip install contextily"),
    ],
)
def test_refusals(keywords, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "contextily", None)
    with pytest.raises(cfgeo.CfgeoError, match=message):
        surface("pred", [1, 5, 9]).plot("pred", **keywords)
