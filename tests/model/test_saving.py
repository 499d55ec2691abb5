"""Saved models come back whole, and bad files are refused."""

import datetime
import decimal
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import cfgeo
from cfgeo import CfgeoWarning, InputError
from cfgeo._io import modelfile
from cfgeo._io.tablestate import table_from_state, table_to_state
from cfgeo._model import fitted_of
from cfgeo._predict.predictor import Predictor

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.cfgeo")
    return tmp_path / "model.cfgeo"


def rewrite(path, changes, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | changes
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content, compression if name in changes else zipfile.ZIP_STORED)


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))


@pytest.mark.filterwarnings("ignore:Column names")
def test_everything_works_after_loading(model, saved, tmp_path):
    loaded = cfgeo.load(saved)
    assert str(loaded.summary()) == str(model.summary())
    assert_frame_equal(loaded.predict(exceed=0.02), model.predict(exceed=0.02), check_exact=True)
    assert_frame_equal(loaded.aggregate(draws=100), model.aggregate(draws=100), check_exact=True)
    assert_frame_equal(loaded.residuals(), model.residuals(), check_exact=True)
    assert_array_equal(*(m.predict_grid(1000, layers=["field"])["field"] for m in (loaded, model)))
    loaded.to_gpkg(tmp_path / "out.gpkg")
    assert_array_equal(cfgeo.read(tmp_path / "out.gpkg")["pred"], model.predict()["pred"])
    loaded.save(tmp_path / "again.cfgeo")
    assert (tmp_path / "again.cfgeo").read_bytes() == saved.read_bytes()


def test_a_new_process_predicts_identically(model, saved, tmp_path):
    code = "import sys, cfgeo; cfgeo.load(sys.argv[1]).predict().to_pickle(sys.argv[2])"
    subprocess.run([sys.executable, "-c", code, saved, tmp_path / "out"], check=True)
    assert_frame_equal(pd.read_pickle(tmp_path / "out"), model.predict(), check_exact=True)


def test_models_pickle_and_the_predictor_leaves_the_rows_behind(model):
    assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(), model.predict(), check_exact=True)
    sent = pickle.dumps(Predictor.of(fitted_of(model)))
    assert fitted_of(model).problem.y.tobytes() not in sent
    assert fitted_of(model).fit.estimate.oof_link.tobytes() not in sent


@pytest.mark.parametrize("method", ["crossfit", "holdout"])
def test_format_1_still_loads(method):
    loaded = cfgeo.load(FIXTURES / f"format1-{method}.cfgeo")
    expected = pd.read_csv(FIXTURES / f"format1-{method}.csv", index_col=0)
    assert method in str(loaded.summary())
    assert expected["field"].std() > 0.1
    assert_allclose(loaded.predict()[expected.columns], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "column"), [("terms", "site_effect"), ("hurdle", "presence"), ("shape", "field"), ("time", "trend")]
)
def test_format_2_still_loads(name, column):
    loaded = cfgeo.load(FIXTURES / f"format2-{name}.cfgeo")
    expected = pd.read_csv(FIXTURES / f"format2-{name}.csv", index_col=0)
    assert expected[column].std() > 0.05
    assert all(word in str(loaded.summary()) for word in (("Direction", "Regions") if name == "shape" else ("field",)))
    assert_allclose(loaded.predict()[expected.columns], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 2, -2, name="r"),
        pd.Index([9, 3, 3, 7]),
        pd.Index(["a", "b", None, "東"], name="id"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["g", None]),
        pd.DatetimeIndex(["2020-01-01"] * 4, tz="Asia/Tokyo"),
    ],
)
def test_tables_keep_their_index_dtypes_and_geometry(points, index, tmp_path):
    shapes = [shapely.Point(1, 2, 3), None, shapely.Polygon(), shapely.box(0, 0, 1, 1)]
    table = points[:4][["x1", "geometry"]].assign(
        shapes=shapely.from_wkt(shapely.to_wkt(shapes)),
        small=np.arange(4, dtype=np.int8),
        nullable=pd.array([1, None, 2**62 + 1, 4], dtype="Int64"),
        flag=pd.array([True, None, False, True]),
        text=["a\0", None, "", "東京"],
        string=pd.array(["a", None, "b", "c"], dtype="string"),
        mixed=[datetime.date(2020, 1, 2), decimal.Decimal("1.10"), b"\xff", {"k": [1, None]}],
        ordered=pd.Categorical(["b", None, "a", "b"], ["b", "unused", "a"], ordered=True),
        binned=pd.cut([1, 2, 3, np.nan], 2),
        when=pd.to_datetime(["2020-01-01", None, "2021-06-01", "1960-01-01"]),
        utc=pd.to_datetime(["2020-01-01"] * 4, utc=True),
        span=pd.to_timedelta([1, 2, None, 4], "h"),
    )
    table = table.set_geometry("shapes", crs=3857).rename(columns={"x1": 5}).set_axis(index)
    modelfile.write_state(tmp_path / "table", table_to_state(table))
    back = table_from_state(modelfile.read_state(tmp_path / "table"), 4)
    assert_frame_equal(back.to_wkb(), table.to_wkb(), check_exact=True)
    assert_geodataframe_equal(back, table)
    assert back.attrs == points.attrs != {}
    assert back["geometry"].crs == points.crs


def test_other_objects_are_saved_as_text_with_a_warning(points, tmp_path):
    model = cfgeo.fit(points[:50].assign(source=Path("a")), "y ~ 1")
    with pytest.warns(CfgeoWarning, match="'source'.*saved as text"):
        model.save(tmp_path / "model")
    assert set(fitted_of(cfgeo.load(tmp_path / "model")).data["source"]) == {"a"}


def test_a_failed_save_leaves_the_old_file(model, saved, monkeypatch):
    def full(*args, **kwargs):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(modelfile.npy, "write_array", full)
    with pytest.raises((OSError, InputError), match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0.001, 0.5, 0.9999])
def test_a_truncated_file(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="truncated"):
        cfgeo.load(saved)


def test_flipped_bytes_are_noticed_or_harmless(model, saved):
    content, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for position in [*rng.integers(len(content), size=20), *(len(content) - 1 - rng.integers(3000, size=40))]:
        saved.write_bytes(content[:position] + bytes([content[position] ^ 0xFF]) + content[position + 1 :])
        try:
            loaded = cfgeo.load(saved)
        except InputError:
            refused += 1
        else:
            assert_array_equal(loaded.predict()["pred"], model.predict()["pred"])
    assert refused > 20


def test_foreign_files(model, tmp_path):
    arrays = io.BytesIO()
    np.savez(arrays, a=np.zeros(3))
    for content in (b"", b"x,y\n1,2\n", pickle.dumps(model), arrays.getvalue()):
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(InputError, match="not a cfgeo model"):
            cfgeo.load(tmp_path / "file")
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="no model file"):
            cfgeo.load(path)


def test_a_newer_file(saved):
    rewrite(saved, {"model.json": json.dumps(document(saved) | {"format": 99, "cfgeo": "9.0"})}, zipfile.ZIP_DEFLATED)
    with pytest.raises(InputError, match=r"newer cfgeo \(9.0, format 99\).*Upgrade"):
        cfgeo.load(saved)


def test_oversized_files(model, saved, monkeypatch):
    monkeypatch.setattr(modelfile, "MAX_BYTES", 10_000)
    for attempt in (cfgeo.load, model.save):
        with pytest.raises(InputError, match="too large"):
            attempt(saved)


@pytest.mark.parametrize("member", ["0.npy", "model.json"])
def test_a_zip_bomb(saved, member):
    rewrite(saved, {member: bytes(40 * 2**20)}, zipfile.ZIP_DEFLATED)
    with pytest.raises(InputError, match="too large"):
        cfgeo.load(saved)


@pytest.mark.parametrize(
    ("descr", "shape", "message"), [("<f8", (10**12,), "does not match its size"), ("|O", (1,), "plain numbers")]
)
def test_a_lying_array_header(saved, descr, shape, message):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": descr, "fortran_order": False, "shape": shape})
    rewrite(saved, {"0.npy": member.getvalue() + bytes(8)})
    with pytest.raises(InputError, match=message):
        cfgeo.load(saved)


def test_the_formula_is_checked_on_loading(saved, tmp_path):
    content = document(saved)
    content["model"]["formula"]["text"] = f"cases ~ I(open({str(tmp_path / 'touched')!r}, 'w'))"
    rewrite(saved, {"model.json": json.dumps(content)})
    with pytest.raises(InputError, match=r"open\(\) is not allowed"):
        cfgeo.load(saved)
    assert not (tmp_path / "touched").exists()


@pytest.mark.filterwarnings("ignore")
def test_any_altered_entry_is_refused_or_usable(saved):
    def entries(node):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield node, key
            if isinstance(value, dict | list):
                yield from entries(value)

    content, rng, refused = document(saved), np.random.default_rng(0), 0
    places, values = list(entries(content)), [None, -1, 10**30, "x", [], {}, [[1]], {"$float": "nan"}, {"$array": 0}]
    for place in rng.choice(len(places), 120):
        node, key = places[place]
        original, node[key] = node[key], values[rng.integers(len(values))]
        rewrite(saved, {"model.json": json.dumps(content)})
        node[key] = original
        try:
            assert len(cfgeo.load(saved).predict()) == 400
        except InputError:
            refused += 1
    assert refused > 80
