"""CSV files and workbooks: every usual way of saving one table gives that table."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cfgeo import CfgeoWarning, InputError, read
from cfgeo._io.read.files import match_columns

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

HEADER = ["name", "lon", "lat", "pop", "change"]
ROWS = [["Genève", 6.1432, 46.2044, 203856, -1234.5], ["Zürich", 8.5417, 47.3769, 980, 0.25]]
CLEAN = "name,lon,lat,pop,change\nGenève,6.1432,46.2044,203856,-1234.5\nZürich,8.5417,47.3769,980,0.25\n"


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def xlsx(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def assert_is_the_table(data):
    assert data.drop(columns="geometry").to_numpy().tolist() == ROWS
    assert match_columns(data, HEADER).columns.tolist() == [*HEADER, "geometry"]
    assert data.get_coordinates().to_numpy().tolist() == [row[1:3] for row in ROWS]
    assert data.crs == "EPSG:4326" and data.index.tolist() == [0, 1]


SPELLINGS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("203856", "203.856").replace("1234", "1.234"),
    "thousands": CLEAN.replace("203856", '"203,856"').replace("-1234.5", '"-1,234.5"'),
    "swiss and french": CLEAN.replace("203856", "203'856").replace("-1234", "−1\u202f234"),
    "accounts": CLEAN.replace("-1234.5", '"($1,234.50)"').replace("0.25", "25%"),
    "trailing minus": CLEAN.replace("-1234.5", "1234.5-"),
    "full width": CLEAN.replace("980", "９８０"),
    "title": "Towns by latitude and longitude, 2024\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "header case": CLEAN.replace("name,lon,lat,pop", " Name,LON , Lat,ＰＯＰ"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(csv, spelling):
    assert_is_the_table(read(csv(SPELLINGS[spelling])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(csv, encoding):
    assert_is_the_table(read(csv(CLEAN, encoding)))


@pytest.mark.parametrize(("name", "encoding"), [("Genève", "cp1252"), ("O’Brien", "cp1252"), ("新宿区", "cp932")])
def test_a_plain_code_page_is_read_with_a_warning(csv, name, encoding):
    path = csv(f"name,lon,lat\n{name},1,2\n", encoding)
    with pytest.warns(CfgeoWarning, match=encoding):
        assert read(path).name[0] == name


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("北京市", "gbk"), ("Łódź", "cp1250")])
def test_other_code_pages_are_asked_for(csv, name, encoding):
    path = csv(f"name,lon,lat\n{name},1,2\n", encoding)
    with pytest.raises(InputError, match="encoding="):
        read(path)
    assert read(path, encoding=encoding).name[0] == name


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "Total,,,204836,\n",
        CLEAN + "\nSource: census 2020\n",
        CLEAN.replace("Zürich", "name,lon,lat,pop,change\nZürich"),
        CLEAN.replace("Genève", ",deg,deg,people,km2\nGenève"),
    ],
)
def test_rows_that_are_not_data_are_reported(csv, text):
    with pytest.warns(CfgeoWarning, match="were not read"):
        assert_is_the_table(read(csv(text)))


def test_a_stray_byte_in_utf8_is_reported_by_line(csv):
    path = csv(CLEAN)
    path.write_bytes(path.read_bytes() + b"Caf\xe9,1,2,3,4\n")
    with pytest.raises(InputError, match="Line 4"):
        read(path)


def test_an_ambiguous_mark_is_asked_for(csv):
    path = csv("x;y;pop\n400000;300000;1.234\n")
    with pytest.raises(InputError, match=r"'pop'.*'1\.234' in row 2.*decimal="):
        read(path, crs=27700)
    assert [read(path, crs=27700, decimal=mark)["pop"][0] for mark in ".,"] == [1.234, 1234]


def test_decimal_settles_only_what_is_in_doubt(csv):
    path = csv("lon;lat;a;b\n8.5417;47.3769;0,25;1,234\n")
    with pytest.raises(InputError, match="decimal="):
        read(path)
    assert read(path, decimal=",").iloc[0, :4].tolist() == [8.5417, 47.3769, 0.25, 1.234]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_number_survives_any_locale(tmp_path_factory, thousandths, marks):
    values = [value / 1000 for value in thousandths]
    lines = [f"1.5;2.5;{value:,.3f}".translate(str.maketrans(",.", marks)) for value in values]
    path = tmp_path_factory.getbasetemp() / "locale.csv"
    path.write_text("\n".join(["lon;lat;v", *lines]))
    assert read(path).v.tolist() == values


def test_types_and_missing_values(csv):
    data = read(csv("lon,lat,code,flag,land,use,v\n1,2,007,TRUE,NA,None,NA\n,,012,false,DE,NA,-\n3,4,100,true,FR,,2\n"))
    assert data.code.tolist() == ["007", "012", "100"] and data.land.tolist() == ["NA", "DE", "FR"]
    assert data.flag.dtype == bool and data.flag.tolist() == [True, False, True]
    assert data.use.isna().tolist() == [False, True, True] and data.geometry.isna().tolist() == [False, True, False]
    np.testing.assert_array_equal(data.v, [np.nan, np.nan, 2])


def test_doubtful_cells_are_reported(csv):
    with pytest.warns(CfgeoWarning, match="'<5' in row 3"):
        assert read(csv("lon,lat,v\n1,2,7\n1,2,<5\n1,2,9\n")).v.tolist() == ["7", "<5", "9"]
    with pytest.warns(CfgeoWarning, match="'urban' and 'Urban'"):
        read(csv("lon,lat,v\n1,2,urban\n1,2,Urban\n"))


@pytest.mark.parametrize(
    ("text", "options", "crs"),
    [
        ("経度,緯度\n139,35", {}, 4326),
        ("Latitude (°N),Longitude (°E)\n35,139", {}, 4326),
        ("y,x,lat,long\n0,1,35,139", {}, 4326),
        ("lon,lat,Easting,Northing\n1,2,139,35", {"crs": 27700}, 27700),
        ("a,b\n35,139", {"x": "B", "y": "a", "crs": "EPSG:6668"}, 6668),
        ("id,WKT\n1,POINT (139 35)", {"crs": 4326}, 4326),
        ("id,place\n1,SRID=3857;POINT (139 35)", {"wkt": "place"}, 3857),
    ],
)
def test_location_columns(csv, text, options, crs):
    data = read(csv(text), **options)
    assert (data.geometry.x[0], data.geometry.y[0], data.crs.to_epsg()) == (139, 35, crs)


def test_a_prj_file_gives_the_crs(csv):
    path = csv("x,y\n400000,300000\n")
    path.with_suffix(".prj").write_text(read(path, crs=27700).crs.to_wkt("WKT1_ESRI"))
    assert read(path).crs.to_epsg() == 27700


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n", {}, "which CRS"),
        ("wkt\nPOINT (1 2)\n", {}, "which CRS"),
        ("lon,lat\n35,139\n", {}, "Row 2.*swap"),
        ("lon,lat\n1,2\n", {"crs": 27700}, "is in longitude and latitude"),
        ("lon,lat\n1,2\n", {"crs": "British"}, "not a known CRS"),
        ("lon,lat\n1,2\n8°32',47\n", {}, "row 3.*decimal degrees"),
        ("lon,lat,v\n,,1\n", {}, "are empty"),
        ("east_m,north_m\n1,2\n", {}, "east_m, north_m.*x=COLUMN"),
        ("lon,long,lat\n1,1,2\n", {}, "could each"),
        ("lon,lat\n1,2\n", {"x": "lon"}, "two different columns"),
        ("id,wkt\n1,POLYGON ((1 2\n", {"crs": 4326}, "row 2.*not whole WKT"),
        ("lon,lat,v\n1,2,3\n1,2,3,4\n", {}, "Row 3.*more cells"),
        ("title\nlon,lat,v\n1,2,3,4,5\n", {}, "Row 3.*more cells"),
        ('lon,lat,v\n1,2,"a\n1,2,b\n', {}, "never closed"),
        ("lon,lat,v,v\n1,2,3,4\n", {}, "more than one column named v"),
        ("lon,lat" + ",v" * 2000 + "\n", {}, "limit is 2,000"),
        ("lon,lat\n", {}, "no rows"),
        ("", {}, "empty"),
        (CLEAN, {"encoding": "ascii"}, "Line 2"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"sheet": "a"}, "not a workbook"),
        (CLEAN, {"decimal": ";"}, "decimal must"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals_name_the_cause(csv, text, options, message):
    with pytest.raises(InputError, match=message):
        read(csv(text), **options)


def test_workbook_with_a_title_a_margin_and_numbers_as_text(xlsx):
    rows = [["Towns"], [], [None, *HEADER], [None, *ROWS[0]], [], [None, "Zürich ", "8,5417", 47.3769, " 980", 0.25]]
    assert_is_the_table(read(xlsx(about=[["Read me"]], data=rows)))


def test_workbook_limits(xlsx, monkeypatch):
    with pytest.raises(InputError, match="limit is 2,000"):
        read(xlsx(data=[HEADER, ROWS[0], {"XFD": 1}]))
    monkeypatch.setattr("cfgeo._io.read.archives.MAX_UNZIPPED_BYTES", 100)
    with pytest.raises(InputError, match="Save it as CSV"):
        read(xlsx(data=[HEADER, *ROWS]))


def test_sheet_choice(xlsx):
    path = xlsx(old=[HEADER, ROWS[0]], new=[HEADER, *ROWS])
    with pytest.raises(InputError, match="old, new.*sheet="):
        read(path)
    with pytest.raises(InputError, match="no sheet 'newer'"):
        read(path, sheet="newer")
    assert_is_the_table(read(path, sheet="new"))


def test_match_columns_prefers_exact_names_and_refuses_to_guess():
    table = pd.DataFrame(columns=["Pop", "POP"])
    assert match_columns(table, ["Pop"]).columns.tolist() == ["Pop", "POP"]
    with pytest.raises(InputError, match="Pop, POP"):
        match_columns(table, ["pop"])
