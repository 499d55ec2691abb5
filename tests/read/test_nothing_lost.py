"""No row and no identifier is lost in reading."""

import csv
import io
import json
import warnings
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyogrio
import pytest

from cfgeo import CfgeoWarning, InputError, read

pytestmark = pytest.mark.filterwarnings("error")

LONG = [617700169958293503, -617700169958031359, None]
SITES = gpd.GeoSeries.from_xy([10, 11, 12], [50, 50, 50], crs=4326)


def write(folder, places, delimiter, position=1, header="place"):
    rows = [["id", "lat", "lon"], *([str(i), f"45.{i}5", "7.25"] for i in range(len(places)))]
    for row, place in zip(rows, [header, *places], strict=True):
        row.insert(position, place)
    (folder / "a.txt").write_text("".join(delimiter.join(row) + "\r\n" for row in rows), newline="")
    return folder / "a.txt"


STRAYS = [
    ['"Long Acre', "b", 'by the "Swan" inn', "d"],
    ["a", '"', '"', "d"],
    ['"Long Acre', "b", 'pipe 12"', "d"],
    ['"a', '"b', '"c', 'd"'],
]


@pytest.mark.parametrize("position", [0, 1, 3])
@pytest.mark.parametrize("places", [*STRAYS, ["a", '"never closed', "c"], ['"Swan" inn', '"a" or "b"']])
def test_quotation_marks_in_a_tab_file_are_text(tmp_path, places, position):
    assert read(write(tmp_path, places, "\t", position)).place.tolist() == places


@pytest.mark.parametrize("delimiter", ",;|")
@pytest.mark.parametrize("places", STRAYS[:1] + [['"Long Acre', "b", 'pipe 12"']])
def test_a_stray_mark_among_other_delimiters_is_reported(tmp_path, places, delimiter):
    with pytest.warns(CfgeoWarning, match="row 2 of a.txt would have joined"):
        assert read(write(tmp_path, places, delimiter)).place.tolist() == places


def test_stray_marks_in_the_header_and_within_one_row(tmp_path):
    assert len(read(write(tmp_path, ["a", 'the "Swan"', "c"], "\t", 3, header='"place'))) == 3
    (tmp_path / "b.tsv").write_text('a\tb\tlon\tlat\n"\t"\t1\t2\n"x\ty"\tz\t1\t2\n')
    assert read(tmp_path / "b.tsv")[["a", "b"]].to_numpy().tolist() == [['"', '"'], ["x\ty", "z"]]


def test_an_unclosed_mark_is_named_by_its_row(tmp_path):
    with pytest.raises(InputError, match="row 3 of a.txt is never closed"):
        read(write(tmp_path, ['"two\nlines"', '"open', "c"], ","))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_real_quotations_are_kept(tmp_path, delimiter, quoting):
    rng = np.random.default_rng(0)
    pieces = ["a", "b c", '"', "\n", ", ", ";", "\n\n"]
    notes = ["x" + "".join(rng.choice(pieces, 6)) + "y" for _ in range(300)] + ["12 High St\nFlat 3, Bury, 4, UK"]
    text = io.StringIO()
    rows = [["lon", "before", "lat", "after"], *([1.5, note, 2.5, note] for note in notes)]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    (tmp_path / "a.csv").write_text(text.getvalue(), newline="")
    table = read(tmp_path / "a.csv")
    assert table.before.tolist() == table.after.tolist() == notes


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb"])
def test_long_integers_beside_a_missing_value(tmp_path, suffix):
    data = gpd.GeoDataFrame({"h3": pd.array(LONG, "Int64"), "big": [1e30, 1, 2]}, geometry=SITES)
    pyogrio.write_dataframe(data, tmp_path / f"a.{suffix}")
    back = read(tmp_path / f"a.{suffix}").sort_values("big", key=lambda big: big.replace(1e30, 0))
    assert back.h3.tolist() == [*LONG[:2], pd.NA] and back.big.dtype == float


def test_long_integers_in_other_formats(tmp_path):
    wide = 2**63 - 25
    gpd.GeoDataFrame({"h3": [wide, 1, 2]}, geometry=SITES).to_file(tmp_path / "a.shp")
    assert read(tmp_path / "a.shp").h3.tolist()[0] == wide
    pyarrow.parquet.write_table(pyarrow.table({"h3": LONG, "lon": [1] * 3, "lat": [2] * 3}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").h3.tolist()[:2] == LONG[:2]
    (tmp_path / "a.csv").write_text(f"h3,lon,lat\n{LONG[1]},1,2\n5,1,2\n")
    assert read(tmp_path / "a.csv").h3.tolist() == [str(LONG[1]), "5"]


def test_a_long_integer_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["h3", "lon", "lat"], [777, 1, 2], [5, 1, 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as short, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as long:
        for name in short.namelist():  # openpyxl would round it
            long.writestr(name, short.read(name).replace(b"<v>777<", b"<v>%d<" % LONG[0]))
    assert read(tmp_path / "b.xlsx").h3.tolist() == [str(LONG[0]), "5"]


@pytest.mark.parametrize(
    ("name", "ids", "is_kept"), [("site", [1, 2, 3], True), ("fid", [4, 7, 9], True), ("fid", [1, 2, 3], False)]
)
def test_the_key_of_a_geopackage(tmp_path, name, ids, is_kept):
    data = gpd.GeoDataFrame({name: ids}, geometry=SITES)
    pyogrio.write_dataframe(data, tmp_path / "a.gpkg", layer_options={"FID": name})
    back = read(tmp_path / "a.gpkg")
    assert back.drop(columns="geometry").to_dict("list") == ({name: ids} if is_kept else {})
    assert back.index.tolist() == [0, 1, 2]


@pytest.mark.parametrize("ids", [[37005, 37001, 37005], ["01", "02", "03"], [LONG[0], None, 5]])
def test_the_ids_of_geojson_features(tmp_path, ids):
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [{"type": "Feature", "id": id, "properties": {"v": i}, "geometry": point} for i, id in enumerate(ids)]
    (tmp_path / "a.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    back = read(tmp_path / "a.json")
    assert back.v.tolist() == [0, 1, 2] and back["id"].dropna().tolist() == [id for id in ids if id is not None]


def test_a_geojson_feature_is_never_skipped(tmp_path):
    (tmp_path / "a.json").write_text(SITES.to_json().replace('"Feature"', '"feature "', 1))
    with pytest.raises(InputError, match="row 1 of a.json"):
        read(tmp_path / "a.json")
    (tmp_path / "a.json").write_text('{"type": "Point", "coordinates": [1, 2]}')
    assert len(read(tmp_path / "a.json")) == 1


@pytest.mark.parametrize("name", ["site", None])
def test_the_index_of_a_parquet_table(tmp_path, name):
    pd.DataFrame({"lon": [1, 2], "lat": [3, 4]}, pd.Index(["a", "b"], name=name)).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet")[name or "index"].tolist() == ["a", "b"]


@pytest.mark.parametrize(("suffix", "driver"), [("shp", None), ("gdb", "OpenFileGDB")])
def test_an_exclamation_mark_does_not_open_another_file(tmp_path, monkeypatch, suffix, driver):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain").mkdir()
    with warnings.catch_warnings(action="ignore"):
        SITES.to_file(f"plain/a.{suffix}", driver=driver)
    (tmp_path / "plain").rename("new!")
    assert len(read(f"new!/a.{suffix}")) == 3
