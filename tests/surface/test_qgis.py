"""Open the output in real, headless QGIS."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cfgeo
from tests.geo.helpers import WEST, cell_model, cells, point_model, points, scatter, with_response
from tests.surface.real_qgis import require_qgis, run_in_qgis

ODD = "危険 <b>& \"risk\" 'x'</b> ]]>"
RATE = "Rate per unit of pop"
ZOOM = 20  # screen pixels per cell


@pytest.fixture(scope="module")
def surface():
    return cell_model().predict_grid(500)


def write_everything(folder, surface):
    surface.export(folder / "out")
    surface.to_geotiff(folder / "risk.tif")
    cell_model().to_gpkg(folder / "risk.gpkg")  # risk.qml, which is the raster's, lies beside it
    point_model().to_gpkg(folder / "risk.gpkg", layer=ODD)
    with pytest.warns(cfgeo.CfgeoWarning, match="left out"):
        cfgeo.fit(cells().assign(x=cells()["x"].mask(cells().index == 0)), "y ~ x").to_gpkg(folder / "gap.gpkg")
    roads = points().set_geometry(points().buffer(200, 1).exterior)
    cfgeo.fit(roads, "y ~ x").to_gpkg(folder / "lines.gpkg")
    odd = np.where(np.isnan(surface["pred"]), np.nan, surface["field"])
    odd[-1, 0] = np.nan
    layers = {ODD: odd, "../up": surface["pred"]}
    cfgeo.Surface(layers, surface.transform, surface.crs, {"formula": ODD}).export(folder / "odd")
    halves = cells().dissolve(cells().bounds["minx"] > WEST + 4500)[["geometry"]].reset_index(drop=True).to_crs(4326)
    with warnings.catch_warnings(action="ignore"):  # in degrees, the zones miss slivers of the cells
        zones = cell_model().aggregate(halves, draws=100)
    cell_model().export(folder / "model", zones=zones, grid=surface.compute("field"), exceed=0.02)
    cfgeo.fit(points().assign(found=points().index % 2), "found ~ x", "binomial").export(folder / "binary")
    fiji = cfgeo.fit(with_response(scatter(177, -19, 182, -16, 4326)), "y ~ 1")
    fiji.predict_grid(20_000, layers="pred").export(folder / "fiji")


@pytest.fixture(scope="module")
def qgis(tmp_path_factory, surface):
    """What QGIS reports for each source, with its render as `image`, after the folder has been moved."""
    require_qgis()
    root = tmp_path_factory.mktemp("qgis")
    (root / "first").mkdir()
    write_everything(root / "first", surface)
    folder = (root / "first").rename(root / "moved 地図 & co")
    sources = {
        "project": {"source": "out/project.qgs"},
        "project cells": {"source": "out/project.qgs", "show": "cells as polygons"},
        "odd": {"source": "odd/project.qgs"},
        "odd cells": {"source": "odd/project.qgs", "show": "cells as polygons"},
        "model": {"source": "model/project.qgs"},
        "binary": {"source": "binary/project.qgs"},
        "fiji": {"source": "fiji/project.qgs"},
        "cells": {"source": "out/cells.gpkg|layername=cells"},
        "features": {"source": "risk.gpkg|layername=predictions"},
        "points": {"source": f"risk.gpkg|layername={ODD}"},
        "lines": {"source": "lines.gpkg|layername=predictions"},
        "gap": {"source": "gap.gpkg|layername=predictions"},
        "bands": {"source": "risk.tif"},
    } | {name: {"source": f"out/{name}.tif"} for name in ("pred_cv", "small_scale")}
    view = {"extent": surface.bounds, "size": [ZOOM * n for n in surface.shape[::-1]]}
    requests = [
        request | view | {"source": f"{folder}/{request['source']}", "png": str(root / f"{name}.png")}
        for name, request in sources.items()
    ]
    (root / "requests.json").write_text(json.dumps(requests))
    run_in_qgis(Path(__file__).with_name("qgis_probe.py"), ["requests.json", "reports.json"], root)
    reports = json.loads((root / "reports.json").read_text())
    return {
        name: report | {"image": imread(root / f"{name}.png")[..., :3], "folder": folder}
        for name, report in zip(sources, reports, strict=True)
    }


def colour_of_cells(report):
    return report["image"][ZOOM // 2 :: ZOOM, ZOOM // 2 :: ZOOM]


def test_the_moved_project_opens_every_layer_in_its_place(qgis, surface):
    project = qgis["project"]
    assert project["read"] and project["crs"] == "EPSG:27700" and project["shown"] == [RATE]
    rasters = {Path(layer["source"]).stem for layer in project["layers"] if "stops" in layer}
    assert rasters == {name for name in surface.layers if np.nanstd(surface[name])}
    for layer in project["layers"]:
        assert layer["valid"] and layer["source"].startswith(str(project["folder"]))
        if layer["name"] not in ("coefficients", "scales"):
            assert layer["crs"] == "EPSG:27700" and layer["extent"] == list(surface.bounds)
            assert layer["renderer"] == ("graduatedSymbol" if "|" in layer["source"] else "singlebandpseudocolor")


def test_layers_have_titles_groups_and_units(qgis):
    tree = qgis["project"]["tree"]
    assert tree[f"Estimates / {RATE}"][0] == "cases per unit of pop"
    assert {"Uncertainty / Expected cases, upper 95 % limit", "Tables / coefficients"} <= set(tree)
    assert not [line for legend in tree.values() for line in legend if "Band" in line]


def test_a_model_exports_its_rows_zones_and_grid_in_one_project(qgis):
    project = qgis["model"]
    assert all(layer["valid"] for layer in project["layers"]) and project["shown"] == [RATE]
    assert next(iter(project["tree"])) == f"Zones / Estimates / {RATE}"
    assert {
        "Zones / Estimates / Expected total of cases",
        "Grid / Spatial pattern / Spatial field",
        "Input rows / Estimates / P(rate > 0.02 per unit of pop)",
        "Input rows / Data / Observed cases",
    } <= set(project["tree"])
    # The zones are in degrees. The western one has the higher rate, and so the darker colour.
    west, east = colour_of_cells(project)[-2, [2, -3]].sum(axis=1)
    assert west < east < 3


def test_a_constant_layer_is_noted_and_not_drawn(qgis):
    project = qgis["binary"]
    assert project["shown"] == ["Probability of found"]
    assert "upper 95 % limit (obs_upper in predictions.gpkg) is 1 everywhere" in project["abstract"]
    assert "obs_upper" not in [layer.get("attribute") for layer in project["layers"]]


@pytest.mark.parametrize(
    "source, name", [("project", "rate"), ("bands", "rate"), ("pred_cv", "pred_cv"), ("small_scale", "small_scale")]
)
def test_each_pixel_is_drawn_in_the_colour_of_its_value(qgis, surface, source, name):
    stops, colours = zip(*qgis[source]["layers"][0]["stops"], strict=True)
    channels = np.array([to_rgb(colour) for colour in colours]).T
    expected = np.stack([np.interp(surface[name], stops, channel) for channel in channels], axis=-1)
    assert stops[0] <= np.nanmin(surface[name]) and np.nanmax(surface[name]) <= stops[-1]
    np.testing.assert_allclose(colour_of_cells(qgis[source]), np.nan_to_num(expected, nan=1), atol=0.01)


@pytest.mark.parametrize("source", ["project cells", "cells", "features"])
def test_each_polygon_is_drawn_in_the_colour_of_its_class(qgis, surface, source):
    layer = next(layer for layer in qgis[source]["layers"] if "classes" in layer)
    _, uppers, colours = zip(*layer["classes"], strict=True)
    palette = np.array([to_rgb(colour) for colour in (*colours, "white")])
    assert layer["attribute"] == "rate" and set(layer["styles"]) == set(surface.layers) and len(colours) > 5
    np.testing.assert_allclose(
        colour_of_cells(qgis[source]), palette[np.searchsorted(uppers, surface["rate"])], atol=0.01
    )


def test_scale_components_are_neutral_at_zero(qgis):
    stops = dict(qgis["small_scale"]["layers"][0]["stops"])
    assert stops[0] == "#f7f7f7" and min(stops) == -max(stops)


@pytest.mark.parametrize("source", ["points", "lines"])
def test_points_and_lines_are_drawn_in_their_classes(qgis, source):
    layer = qgis[source]["layers"][0]
    drawn = np.unique(qgis[source]["image"].reshape(-1, 3), axis=0)
    assert layer["valid"] and layer["features"] == 300
    assert all(np.abs(drawn - to_rgb(colour)).max(axis=1).min() < 0.01 for _, _, colour in layer["classes"])


@pytest.mark.parametrize("source", ["gap", "odd cells"])
def test_a_feature_without_a_value_is_grey_and_not_hidden(qgis, source):
    grey = np.abs(colour_of_cells(qgis[source]) - to_rgb("#c8c8c8")).max(axis=-1) < 0.01
    assert grey[-1, 0] and grey.sum() == 1


def test_odd_names_stay_text(qgis):
    project = qgis["odd"]
    names = [layer["name"] for layer in project["layers"]]
    assert project["title"] == ODD and names == [ODD, "../up", f"{ODD}: cells as polygons"]
    assert project["layers"][-1]["fields"] == ["fid", ODD, "../up"]
    for layer in project["layers"]:
        assert layer["valid"] and Path(layer["source"].partition("|")[0]).parent == project["folder"] / "odd"


def test_a_custom_projection_keeps_its_name(qgis):
    names = [qgis["fiji"]["crs_name"], *(layer["crs_name"] for layer in qgis["fiji"]["layers"] if layer["renderer"])]
    assert len(names) == 3 and all(name.startswith("Azimuthal equidistant at 17") for name in names)
