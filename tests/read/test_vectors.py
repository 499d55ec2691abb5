import zipfile

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from cfgeo import CfgeoWarning, InputError, read

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

WARDS = gpd.GeoDataFrame(
    {"区名": ["新宿区", "渋谷区"], "人口": [349385, 243883]},
    geometry=gpd.points_from_xy([382000, 381000], [3951000, 3947000], crs=32654),
)


def assert_is_the_wards(data):
    assert data[["区名", "人口"]].to_numpy().tolist() == WARDS[["区名", "人口"]].to_numpy().tolist()
    assert data.crs.to_epsg() == 32654 and shapely.equals(data.geometry.array, WARDS.geometry.array).all()


def zipped(folder, prefix=""):
    files = list(folder.iterdir())
    with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, prefix + file.name)
            archive.writestr(f"__MACOSX/._{file.name}", "fork")
    return folder / "all.zip"


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet"])
def test_formats_plain_and_zipped(tmp_path, suffix):
    path = tmp_path / f"区 v1.2.{suffix}"
    if suffix == "parquet":
        WARDS.to_parquet(path)
    else:
        WARDS.to_file(path, **({"SPATIAL_INDEX": "NO"} if suffix == "fgb" else {}))
    assert_is_the_wards(read(path))
    assert_is_the_wards(read(str(zipped(tmp_path, "download/"))))


def test_file_geodatabase(tmp_path):
    WARDS.astype({"人口": "int32"}).to_file(tmp_path / "wards.gdb", driver="OpenFileGDB")
    assert_is_the_wards(read(tmp_path / "wards.gdb"))


def test_shift_jis_shapefile_without_cpg(tmp_path):
    WARDS.to_file(tmp_path / "wards.shp", encoding="cp932")
    (tmp_path / "wards.cpg").unlink()
    assert_is_the_wards(read(tmp_path / "wards.shp", encoding="cp932"))
    for path in (tmp_path / "wards.shp", zipped(tmp_path)):
        with pytest.warns(CfgeoWarning, match="Shift-JIS"):
            assert_is_the_wards(read(path))


def test_utf8_shapefile_without_cpg(tmp_path):
    WARDS.to_file(tmp_path / "wards.shp")
    (tmp_path / "wards.cpg").unlink()
    assert_is_the_wards(read(tmp_path / "wards.shp"))


def test_shapefile_with_missing_parts(tmp_path):
    WARDS.to_file(path := tmp_path / "wards.shp")
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match="which CRS"):
        read(path)
    assert_is_the_wards(read(path, crs=32654))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match="lacks its .dbf"):
        read(path, crs=32654)


@pytest.mark.parametrize("archive", [False, True])
def test_layer_choice(tmp_path, archive):
    for layer, rows in (("one", WARDS.head(1)), ("both", WARDS)):
        rows.to_file(tmp_path / (f"{layer}.shp" if archive else "wards.gpkg"), layer=layer)
    path = zipped(tmp_path) if archive else tmp_path / "wards.gpkg"
    with pytest.raises(InputError, match="several layers.*both.*layer="):
        read(path)
    with pytest.raises(InputError, match="no layer 'none'"):
        read(path, layer="none")
    assert_is_the_wards(read(path, layer="both"))


def test_overriding_a_stated_crs_is_reported(tmp_path):
    WARDS.set_crs(4326, allow_override=True).to_file(tmp_path / "wards.geojson")
    with pytest.warns(CfgeoWarning, match="says that it is in WGS 84"):
        assert_is_the_wards(read(tmp_path / "wards.geojson", crs=32654))


def test_plain_parquet_with_coordinates(tmp_path):
    pd.concat([WARDS[["区名", "人口"]], WARDS.get_coordinates()], axis=1).to_parquet(tmp_path / "wards.parquet")
    assert_is_the_wards(read(tmp_path / "wards.parquet", crs=32654))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "zip", "xlsx", "csv"])
def test_a_file_of_another_kind(tmp_path, suffix):
    (tmp_path / f"data.{suffix}").write_bytes(bytes(range(100)))
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / f"data.{suffix}")


def test_paths_that_are_no_data(tmp_path):
    (tmp_path / "old.xls").write_text("a")
    for path, message in ((tmp_path / "no.csv", "no file"), (tmp_path, "folder"), (tmp_path / "old.xls", "xlsx")):
        with pytest.raises(InputError, match=message):
            read(path)


def test_an_archive_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    WARDS.to_file(tmp_path / "wards.shp")
    monkeypatch.setattr("cfgeo._io.read.archives.MAX_UNZIPPED_BYTES", 100)
    with pytest.raises(InputError, match="Unzip it yourself"):
        read(zipped(tmp_path))
