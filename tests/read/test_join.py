"""A table of area codes, joined to boundaries."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from cfgeo import CfgeoWarning, InputError, join, read

pytestmark = pytest.mark.filterwarnings("error")

CODES = ["01001", "01003", "37005"]


def areas(codes=CODES, **columns):
    boxes = [shapely.box(10 + i, 50, 11 + i, 51) for i in range(len(codes))]
    return gpd.GeoDataFrame({"code": codes, **columns}, geometry=boxes, crs=4326)


def wests(joined):
    return joined.bounds.minx.fillna(0).tolist()


@pytest.mark.parametrize("theirs", [CODES, [1001, 1003, 37005], [1001.0, 1003.0, 37005.0]])
@pytest.mark.parametrize("ours", [["37005", " 01001", "01003"], [37005, 1001, 1003], ["37005.0", "1001", "1003"]])
def test_codes_match_however_they_are_stored(ours, theirs):
    table = pd.DataFrame({"code": ours, "cases": [1, 2, 3]}, index=["c", "a", "a"])
    before = table.copy()
    joined = join(table, areas(theirs), "code")
    assert wests(joined) == [12, 10, 11] and joined.index.equals(table.index) and joined.crs == 4326
    assert list(joined) == ["code", "cases", "geometry"]
    assert theirs != CODES or joined.code.iloc[2] == "01003"
    pd.testing.assert_frame_equal(table, before)


def test_files_with_a_title_notes_and_several_rows_for_an_area(tmp_path):
    areas(name=list("abc"), cases=[7, 8, 9]).to_file(tmp_path / "areas.gpkg")
    rows = "01001;2020;1,5\n01001;2021;2\n01003;2020;3\n37005;2020;4\n99999;2020;5\n"
    (tmp_path / "t.csv").write_text(f"Cases by county\n\nFIPS;year;cases\n;;people\n{rows}Source: a register\n")
    with pytest.warns(CfgeoWarning) as caught:
        joined = join(tmp_path / "t.csv", tmp_path / "areas.gpkg", on=("fips", "CODE"))
    assert "rows 4, 10 of t.csv" in str(caught[0].message) and "'99999' in row 9 of t.csv" in str(caught[1].message)
    assert list(joined) == ["fips", "year", "cases", "CODE", "name", "cases_boundary", "geometry"]
    assert joined.fips[0] == "01001" and joined.cases[0] == 1.5 and wests(joined) == [10, 10, 11, 12, 0]


def test_codes_are_never_read_as_numbers_or_as_missing(tmp_path):
    (tmp_path / "t.csv").write_text("code,kind\nBURY,u\n1.10,u\n1.1,u\nNA,\n")
    assert wests(join(tmp_path / "t.csv", areas(["NA", "1.1", "1.10", "Bury"]), "code")) == [13, 12, 11, 10]


def test_both_sides_name_what_they_lack_and_nothing_is_guessed():
    table = pd.DataFrame({"code": ["1", "02", None, "5"]})
    with pytest.warns(CfgeoWarning) as caught:
        joined = join(table, areas(["01", "001", "002", "5", None], h3=[2**62 + 1] * 5), "code")
    assert wests(joined) == [0, 0, 0, 13] and joined.h3[3] == 2**62 + 1
    assert "'1', '02' in rows 0, 1, 2" in str(caught[0].message) and "'01', '001', '002'" in str(caught[1].message)


def test_the_parts_of_an_area_are_merged():
    with pytest.warns(CfgeoWarning, match="merged: 'a'"):
        joined = join(pd.DataFrame({"code": ["a", "b"]}), areas(list("aba"), size=[1, 2, 3], land="x"), "code")
    assert shapely.area(joined.geometry.array).tolist() == [2, 1]
    assert joined["size"].isna().tolist() == [True, False] and joined.land.tolist() == ["x", "x"]


def test_a_code_in_two_columns_or_in_the_index(tmp_path):
    table = pd.DataFrame({"state": [2, 1, 1], "county": [1, 1, 3]})
    counties = areas(["001", "003", "001"], st=["01", "01", "02"])
    assert wests(join(table.set_index("state"), counties, {"state": "st", "county": "code"})) == [12, 10, 11]
    counties.to_file(tmp_path / "a.gpkg")
    pd.DataFrame({"fid": [3, 2, 1]}).to_parquet(tmp_path / "t.parquet")
    assert wests(join(tmp_path / "t.parquet", tmp_path / "a.gpkg", ["fid"])) == [12, 11, 10]


def test_a_table_with_its_own_geometry_takes_the_boundaries():
    assert wests(join(areas(CODES[::-1]), areas().rename_geometry("shape"), "code")) == [12, 11, 10]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"on": 3}, "on must be"),
        ({"on": "cod"}, "codes of the table.*Did you mean 'code'"),
        ({"on": ("code", "geoid")}, "codes of the boundaries"),
        ({"table": pd.DataFrame({"code": ["E1"]})}, "'E1'.*'01001'"),
        ({"table": pd.DataFrame({"code": CODES, "geometry": "x"})}, "Rename or remove"),
        ({"table": [1]}, "must be a DataFrame"),
        ({"boundaries": gpd.GeoDataFrame({"code": CODES}, geometry=[None] * 3)}, "must have a CRS"),
        ({"layer": "a"}, "not a path"),
        ({"sheet": "a"}, "not a path"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        join(**{"table": pd.DataFrame({"code": CODES}), "boundaries": areas(), "on": "code"} | change)


def test_a_table_without_coordinates_points_to_joining(tmp_path):
    (tmp_path / "t.csv").write_text("district,cases\nD1,4\n")
    with pytest.raises(InputError, match=r"cfgeo\.join"):
        read(tmp_path / "t.csv")
    with pytest.raises(InputError, match="no header with 'code'.*district, cases"):
        join(tmp_path / "t.csv", areas(), "code")
