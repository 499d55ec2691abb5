"""Interactive maps in headless Chromium, with a local copy of Leaflet and no network."""

import html
import json
import re
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cfgeo
from cfgeo._io.write.styles import RISK, UNCERTAINTY
from cfgeo._plot import web
from cfgeo.plot import explore
from tests.geo.helpers import cell_model, cells
from tests.plot.browser import open_page, require

LEAFLET = Path("/usr/share/javascript/leaflet")
NAME = '<b id=bold>R&D</b> </script> "新宿" {{ 7 * 7 }} `${1}` \\'

# Switches to the second layer, points at the first place, and reports what the page then holds.
PROBE = """<script>
window.addEventListener("load", () => setTimeout(() => {
  const texts = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent);
  const alerts = texts("[role=alert]");
  if (!window.L) return (document.title = JSON.stringify({ alerts, pixels: [] }));
  const before = texts(".cfgeo-legend div");
  document.querySelectorAll(".cfgeo-panel input")[1].click();
  const pixels = PLACES.map(([x, y]) => MAP.latLngToContainerPoint([y, x])).map((point) => [point.x, point.y]);
  const pointer = { clientX: pixels[0][0], clientY: pixels[0][1], bubbles: true };
  document.querySelector("canvas")?.dispatchEvent(new MouseEvent("mousemove", pointer));
  const report = { before, pixels, choices: texts(".cfgeo-panel label"), after: texts(".cfgeo-legend div") };
  Object.assign(report, { alerts, tooltip: texts(".leaflet-tooltip div div"), markup: texts("#bold") });
  document.title = JSON.stringify(report);
}, 300));
</script>"""


@pytest.fixture
def browse(tmp_path):
    require(LEAFLET.is_dir(), "libjs-leaflet")

    def visit(view, places, leaflet=LEAFLET):
        page = re.sub(r"https://[^\"]*/leaflet(\.js|\.css)", rf"{leaflet.as_uri()}/leaflet\1", view.get_root().render())
        page = re.sub(r"<(script|link)[^>]*\"https?://[^>]*>(</script>)?", "", page)
        probe = PROBE.replace("PLACES", json.dumps(places)).replace("MAP", view.get_name())
        (tmp_path / "map.html").write_text(page + probe, "utf-8")
        title = re.search("<title>(.*)</title>", open_page(tmp_path / "map.html"))
        report, picture = json.loads(html.unescape(title[1])), imread(tmp_path / "map.png")
        return report, [picture[round(y), round(x), :3] for x, y in report["pixels"]]

    return visit


def on_the_page(colour, opacity=0.85):
    """A colour over the grey of a Leaflet map without tiles."""
    return pytest.approx(opacity * np.array(to_rgb(colour)) + (1 - opacity) * 0xDD / 255, abs=0.02)


def test_features_switch_and_names_stay_text(browse):
    shapes = [shapely.box(139, 35, 139.1, 35.1), None, shapely.box(139.1, 34.9, 139.2, 35)]
    columns = {"name": [NAME, None, "b"], NAME: [1, 2, 9], "pred_cv": [0.5, np.nan, 0.1]}
    table = gpd.GeoDataFrame(columns, geometry=shapes, crs=4326).to_crs(32654)
    view = explore(table, [NAME, "pred_cv"], label="name", tiles=None)
    report, colours = browse(view, [[139.05, 35.05], [139.15, 34.95]])
    assert report["choices"] == [NAME, "Coefficient of variation"] and report["markup"] == []
    assert (report["before"][0], report["after"][0]) == (NAME, "SD / mean") and len(report["after"]) > 2
    assert report["tooltip"] == [NAME, f"{NAME}: 1", "Coefficient of variation: 0.5"]
    assert colours[1] == on_the_page(UNCERTAINTY[0])


def test_a_grid_across_the_antimeridian_lies_in_place(browse):
    layers = {"field": np.zeros((2, 3)), "pred": [[9, 5, 5], [5, np.nan, 1]]}
    surface = cfgeo.Surface(layers, Affine(1e5, 0, 650_000, 0, -1e5, 8_200_000), 32760)
    centres = gpd.GeoSeries.from_xy([700e3, 900e3, 800e3], [8150e3, 8050e3, 8050e3], crs=32760).to_crs(4326)
    places = [[point.x % 360, point.y] for point in centres]
    _, colours = browse(surface.explore(list(layers), tiles=None), places)
    assert colours == [on_the_page(RISK[-1]), on_the_page(RISK[0]), on_the_page("white", 0)]


def test_a_tooltip_has_the_observation_and_the_interval(browse):
    row = cell_model().predict().iloc[100]
    centre = cells().centroid.to_crs(4326).iloc[100]
    view = cell_model().explore(["field", "pred"], tiles=None, vmin=1, vmax=5)
    report, _ = browse(view, [[centre.x, centre.y]])
    assert report["tooltip"][0] == f"Observed cases: {cells()['cases'][100]}" and report["alerts"] == []
    interval = f"(95 % interval {row['pred_lower']:.4g} to {row['pred_upper']:.4g})"
    assert report["tooltip"][-1] == f"Expected cases: {row['pred']:.4g} {interval}"
    assert "4.6 or more" in report["after"] and "below 1.4" in report["before"]


def test_a_page_without_its_scripts_says_so(browse, tmp_path):
    report, _ = browse(cell_model().explore("pred", tiles=None), [], leaflet=tmp_path / "missing")
    assert "could not load its scripts" in report["alerts"][0]


def test_the_methods_give_folium_maps(model):
    for view in (model.explore(), model.predict_grid(1000, layers=["field"]).explore()):
        assert "cfgeo-panel" in view.get_root().render()


def test_refusals(model, monkeypatch):
    with pytest.raises(cfgeo.InputError, match="no column 'town'"):
        explore(model, label="town")
    monkeypatch.setattr(web, "MAX_FEATURES", 10)
    with pytest.raises(cfgeo.InputError, match="predict_grid"):
        explore(model)
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(cfgeo.CfgeoError, match="pip install folium"):
        explore(model)
