"""Play the projects of series in real, headless QGIS, through its own temporal controller."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cfgeo
from tests.surface.real_qgis import require_qgis, run_in_qgis

ZOOM = 8  # screen pixels per cell
SERIES = {
    "weeks": (["2024-W01", "2024-W02", "2024-W03"], ["2024-01-01", "2024-01-08", "2024-01-15"]),
    "uneven years": ([2011, 2012, 2015], ["2011-01-01", "2012-01-01", "2015-01-01"]),
    "years": ([2011, 2012, 2013], ["2011-01-01", "2012-01-01", "2013-01-01"]),
    "steps": ([0.5, 7, 8], ["1970-01-01", "1970-01-02", "1970-01-03"]),
    "local days": (
        pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
        ["2024-03-30", "2024-03-31", "2024-04-01"],
    ),
}


@pytest.fixture(scope="module")
def surface(monthly):
    return monthly.predict_grid(time="all", layers=["rate", "field", "persistent"], threads=1)


@pytest.fixture(scope="module")
def played(tmp_path_factory, monthly, surface):
    require_qgis()
    root = tmp_path_factory.mktemp("animation")
    projects = {"months": {"project": surface.export(root / "months")}}
    projects["cells"] = projects["months"] | {"show": "cells as polygons"}
    projects["rows"] = {"project": monthly.export(root / "rows", layers="rate")}
    zones = monthly.aggregate(surface.at("last").to_geodataframe()[["geometry"]], time="all", draws=100)
    projects["zones"] = {"project": monthly.export(root / "zones", layers="field", zones=zones)}
    for name, (times, _) in SERIES.items():
        series = cfgeo.Surface({"rate": surface["rate"][::3]}, surface.transform, surface.crs, times=times)
        projects[name] = {"project": series.export(root / name)}
    view = {"extent": surface.bounds, "size": [ZOOM * n for n in surface.shape[::-1]]}
    request = {
        "projects": [one | view for one in projects.values()],
        "layer": f"{root}/months/cells.gpkg|layername=cells",
    }
    (root / "request.json").write_text(json.dumps(request, default=str))
    run_in_qgis(
        Path(__file__).with_name("qgis_player.py"),
        [root / "request.json", root / "report.json"],
        root,
        TZ="America/Los_Angeles",
    )
    report = json.loads((root / "report.json").read_text())
    return dict(zip(projects, report.pop("projects"), strict=True)) | report


def colours(frame):
    return imread(frame["png"])[ZOOM // 2 :: ZOOM, ZOOM // 2 :: ZOOM, :3]


def assert_frames_show(report, values):
    """Each frame has one layer, whose pixels have the colours that the one ramp gives that time's values."""
    assert report["valid"] and report["animated"]
    ramp, *others = report["stops"]
    assert len(others) == len(values) - 1 and all(other == ramp for other in others)
    stops = [value for value, _ in ramp]
    assert stops[0] <= values.min() and values.max() <= stops[-1]
    for frame, layer in zip(report["frames"], values, strict=True):
        expected = np.dstack(
            [np.interp(layer, stops, channel) for channel in zip(*(to_rgb(c) for _, c in ramp), strict=True)]
        )
        assert len(frame["layers"]) == 1
        np.testing.assert_allclose(colours(frame), expected, atol=0.03)


def test_the_project_opens_ready_to_play_each_month_on_one_scale(played, surface):
    assert_frames_show(played["months"], surface["rate"])
    dates = list(surface.times.strftime("%Y-%m-%d"))
    assert [frame["start"][:10] for frame in played["months"]["frames"]] == dates
    assert [frame["layers"][0] for frame in played["months"]["frames"]] == dates


@pytest.mark.parametrize("name", SERIES)
def test_every_kind_of_time_plays(played, surface, name):
    assert_frames_show(played[name], surface["rate"][::3])
    assert [frame["start"][:19] for frame in played[name]["frames"]] == [f"{day}T00:00:00" for day in SERIES[name][1]]
    assert ("holds no dates" in played[name]["abstract"]) == (name == "steps")


@pytest.mark.parametrize("name", ["cells", "rows", "zones"])
def test_polygons_play_too(played, surface, name):
    """Over all frames together, a darker class never holds a lower rate."""
    lightness = np.array([colours(frame).sum(axis=2) for frame in played[name]["frames"]])
    in_order = lightness.ravel()[np.argsort(surface["rate"].ravel())]
    assert len(np.unique(in_order)) > 5 and (np.diff(in_order) <= 0).all()
    assert played["layer_starts_at"] == "frame_start"
