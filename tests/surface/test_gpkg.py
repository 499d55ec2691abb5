import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import cfgeo
from cfgeo import CfgeoError, CfgeoWarning, InputError
from tests.geo.helpers import cell_model, cells, point_model, points


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


def test_a_model_writes_its_rows_predictions_and_tables(tmp_path):
    model = cell_model()
    path = model.to_gpkg(tmp_path / "risk.gpkg", exceed=0.02)
    written, truth = cfgeo.read(path), model.predict(exceed=0.02)
    pd.testing.assert_frame_equal(written[cells().columns], cells())
    pd.testing.assert_frame_equal(written[truth.columns], truth)
    coefficients = pyogrio.read_dataframe(path, layer="coefficients").set_index("term")
    np.testing.assert_array_equal(coefficients.loc[model.coefficients.index], model.coefficients)
    pd.testing.assert_frame_equal(pyogrio.read_dataframe(path, layer="scales"), model.scales)
    assert pyogrio.read_info(path, layer="predictions")["layer_metadata"]["formula"] == model.formula
    assert query(path, "PRAGMA user_version") == [(10200,)]
    assert query(path, "SELECT styleName FROM layer_styles WHERE useAsDefault") == [("rate",)]


def test_a_surface_writes_its_cells(tmp_path):
    surface = cell_model().predict_grid(500, lazy=True)
    path = surface.to_gpkg(tmp_path / "grid.gpkg", ["pred", "field"])
    assert set(pyogrio.list_layers(path)[:, 0]) == {"cells", "coefficients", "scales", "layer_styles"}
    pd.testing.assert_frame_equal(cfgeo.read(path), surface.to_geodataframe(["pred", "field"]))


@pytest.mark.parametrize("fid", [np.arange(300)[::-1], np.zeros(300, int), ["a"] * 300], ids=["unique", "same", "text"])
def test_columns_called_fid_geom_and_pred_keep_their_values_and_order(tmp_path, fid):
    data = points().assign(fid=fid, geom="g", Pred=points()["x"], X=1.5).set_axis(np.arange(300) // 2)
    model = cfgeo.fit(data, "y ~ x")
    with pytest.warns(CfgeoWarning, match="'Pred' as 'Pred_input', 'X' as 'X_input'"):
        written = cfgeo.read(model.to_gpkg(tmp_path / "a.gpkg"))
    expected = {"fid": fid, "geom": "g", "Pred_input": data["Pred"], "X_input": 1.5, "x": data["x"]}
    for column, values in (expected | {"index": data.index, "pred": model.predict()["pred"]}).items():
        np.testing.assert_array_equal(written[column], values)


def test_unusual_column_types_survive(tmp_path):
    data = (
        points()
        .assign(
            nullable=pd.array([1, None] * 150, "Int64"),
            kind=pd.Categorical(["町", None] * 150),
            day=pd.Timestamp("2020-02-29"),
            wait=pd.Timedelta("2h"),
            mixed=[1, "a"] * 150,
            geometry2=points().geometry,
        )
        .rename_geometry("site")
    )
    data[7] = 7
    data.loc[0, "site"] = shapely.MultiPoint([data["site"][0]])
    written = gpd.read_file(cfgeo.fit(data, "y ~ x").to_gpkg(tmp_path / "a.gpkg"), layer="predictions")
    first = written.iloc[0]
    assert first[["nullable", "kind", "day", "mixed", "7"]].tolist() == [1, "町", pd.Timestamp("2020-02-29"), "1", 7]
    assert written.iloc[1][["nullable", "kind"]].isna().all() and pd.Timedelta(first["wait"]) == pd.Timedelta("2h")
    assert shapely.from_wkt(first["geometry2"]).equals_exact(points().geometry[0], 1e-6)
    assert set(written.geom_type) == {"MultiPoint"}


def test_an_existing_file_keeps_its_other_layers_and_styles(tmp_path):
    path = tmp_path / "a.gpkg"
    points().to_file(path, layer="mine")
    style = {"f_table_name": ["mine"], "f_geometry_column": "geom", "styleQML": "<qgis/>", "useAsDefault": True}
    pyogrio.write_dataframe(pd.DataFrame(style), path, layer="layer_styles")
    name = 'it\'s "危険"; DROP TABLE mine'
    point_model().to_gpkg(path, layer=name)
    point_model().to_gpkg(path)
    cell_model().to_gpkg(path)
    assert [len(gpd.read_file(path, layer=layer)) for layer in ("mine", name, "predictions")] == [300, 300, 228]
    assert len(pyogrio.read_dataframe(path, layer=f"{name}_coefficients")) == 2
    defaults = query(path, "SELECT f_table_name, styleQML FROM layer_styles WHERE useAsDefault")
    assert [row[0] for row in defaults] == ["mine", name, "predictions"] and defaults[0][1] == "<qgis/>"
    assert query(path, "SELECT count(*) FROM layer_styles WHERE f_table_name = 'predictions'") == [(17,)]


@pytest.mark.parametrize("error, raised", [(KeyboardInterrupt,) * 2, (sqlite3.OperationalError, CfgeoError)])
def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch, error, raised):
    path = point_model().to_gpkg(tmp_path / "a.gpkg")
    before = path.read_bytes()

    def fail(*_):
        raise error

    monkeypatch.setattr("cfgeo._io.write.gpkg._write_styles", fail)
    with pytest.raises(raised):
        cell_model().to_gpkg(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_file_that_is_open_elsewhere_is_not_replaced(tmp_path):
    path = point_model().to_gpkg(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path)) as other:
        other.execute("PRAGMA journal_mode = WAL")  # as QGIS does
        other.execute("SELECT * FROM scales").fetchall()
        with pytest.raises(InputError, match="open in another program"):
            cell_model().to_gpkg(path)
    assert len(cfgeo.read(cell_model().to_gpkg(path))) == 228


def test_bad_targets_name_the_cause_and_are_left_alone(tmp_path):
    (tmp_path / "notes.gpkg").write_text("my notes")
    point_model().to_gpkg(tmp_path / "a.gpkg", layer="Risk")
    for name, layer, message in [
        ("notes.gpkg", "a", "not a GeoPackage"),
        ("a.shp", "a", "must end in .gpkg"),
        ("a.gpkg", "gpkg_contents", "reserved"),
        ("a.gpkg", "<b>", "start with '<'"),
        ("a.gpkg", "a|b", "printable text"),
        ("a.gpkg", "risk", "would destroy"),
    ]:
        with pytest.raises(InputError, match=message):
            point_model().to_gpkg(tmp_path / name, layer=layer)
    assert (tmp_path / "notes.gpkg").read_text() == "my notes"
