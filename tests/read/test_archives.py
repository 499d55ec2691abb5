"""Whatever is read is read inside a zip archive or a gzip file too; and KML."""

import gzip
import io
import zipfile

import geopandas as gpd
import pyogrio
import pytest

from cfgeo import CfgeoWarning, InputError, read

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

SITES = gpd.GeoDataFrame({"v": [1.5, 2.5]}, geometry=gpd.points_from_xy([10, 11], [50, 51], crs=4326))
TEXT = b"v\tlon\tlat\n1.5\t10\t50\n2.5\t11\t51\n"
JSON = SITES.to_json(drop_id=True).encode()


def kml(**folders):
    def mark(v, x, y):
        data = f'<Data name="v"><value>{v}</value></Data><Data name="code"><value>007</value></Data>'
        point = f"<Point><coordinates>{x},{y},0</coordinates></Point>"
        return f"<Placemark><name>p</name><ExtendedData>{data}</ExtendedData>{point}</Placemark>"

    body = "".join(
        f"<Folder><name>{name}</name>{''.join(mark(*row) for row in rows)}</Folder>" for name, rows in folders.items()
    )
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'.encode()


KML = kml(empty=[], sites=[(1.5, 10, 50), (2.5, 11, 51)])


def packed(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def reading(tmp_path):
    def call(name, content, **options):
        (tmp_path / name).write_bytes(content)
        return read(tmp_path / name, **options)

    return call


@pytest.mark.parametrize(
    ("name", "content", "layer"),
    [
        ("a.zip", packed({"d/occurrence.txt": TEXT, "README.txt": "hello", "d/": ""}), None),
        ("a.zip", packed({"a.json": JSON, "metadata.json": "{}"}), None),
        ("a.zip", packed({"a.csv": "other", "b.txt": TEXT}), "b"),
        ("a.zip", packed({"x/a.txt": "other", "y/a.txt": TEXT}), "y/a.txt"),
        ("a.zip", packed({"inner.zip": packed({"a.v1.TSV.gz": gzip.compress(TEXT)})}), None),
        ("a.zip", packed({"../../a.csv": TEXT}), None),
        ("a.csv.gz", gzip.compress(TEXT), None),
        ("a.geojson.GZ", gzip.compress(JSON), None),
    ],
    ids=range(8),
)
def test_packed_files(reading, name, content, layer):
    assert reading(name, content, layer=layer).v.tolist() == [1.5, 2.5]


@pytest.mark.parametrize("prefix", ["survey.gdb/", "download\\Survey.GDB\\", ""])
def test_a_zipped_geodatabase(tmp_path, reading, prefix):
    for layer, rows in (("one", SITES.head(1)), ("both", SITES)):
        rows.to_file(tmp_path / "survey.gdb", driver="OpenFileGDB", layer=layer)
    members = {prefix + part.name: part.read_bytes() for part in (tmp_path / "survey.gdb").iterdir()}
    content = packed(members | {"fields.csv": "a,b"})
    assert reading("a.gdb.zip", content, layer="both").v.tolist() == [1.5, 2.5]
    with pytest.raises(InputError, match="several layers: one, both"):
        reading("a.gdb.zip", content)


def test_a_layer_of_one_of_several_files(tmp_path, reading):
    SITES.head(1).to_file(tmp_path / "a.gpkg", layer="one")
    SITES.to_file(tmp_path / "a.gpkg", layer="both")
    content = packed(dict.fromkeys(["old.gpkg", "new.gpkg"], (tmp_path / "a.gpkg").read_bytes()))
    assert len(reading("a.zip", content, layer="new/both")) == 2


def test_a_prj_file_beside_a_gzip_file(tmp_path, reading):
    (tmp_path / "a.prj").write_text(SITES.to_crs(32632).crs.to_wkt())
    assert reading("a.csv.gz", gzip.compress(b"x,y\n500000,5000000\n")).crs == 32632


def test_kml_without_the_full_driver(reading, monkeypatch):
    monkeypatch.setattr(pyogrio, "list_drivers", lambda: {"KML": "rw"})
    with pytest.warns(CfgeoWarning, match="Upgrade pyogrio"):
        assert reading("a.kml", KML).geometry.x.tolist() == [10, 11]


@pytest.mark.skipif("LIBKML" not in pyogrio.list_drivers(), reason="this pyogrio reads only names and geometry")
@pytest.mark.parametrize(("name", "content"), [("a.kml", KML), ("a.kmz", packed({"doc.kml": KML}))], ids=["kml", "kmz"])
def test_kml(reading, name, content):
    sites = reading(name, content)
    assert sites.drop(columns="geometry").to_dict("list") == {"Name": ["p"] * 2, "v": [1.5, 2.5], "code": ["007"] * 2}
    assert sites.crs == 4326 and sites.geometry.x.tolist() == [10, 11]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.kml", kml(a=[(1, 2, 3)], b=[(1, 2, 3)]), "several layers: a, b"),
        ("a.kml", b"no", "damaged"),
        ("a.zip", packed({"a.txt": TEXT, "b.txt": TEXT}), "several layers: a, b"),
        ("a.zip", packed({"a.pdf": "x"}), "only: a.pdf"),
        ("a.zip", packed({"a.csv": ""}), "a.csv in a.zip is empty"),
        ("a.zip", packed({"b.zip": packed({"c.zip": packed({"d.zip": packed({"a.csv": TEXT})})})}), "too many"),
        ("a.zip", packed({"東.csv": TEXT, "西.csv": TEXT}), "layers: 東, 西"),
        ("a.zip", packed({"aX.csv": TEXT, "b.csv": TEXT}).replace(b"aX.csv", b"a\x82.csv"), "layers: aé, b"),
        ("a.gz", gzip.compress(TEXT), "table.csv.gz"),
        ("a.csv.gz", gzip.compress(TEXT)[:-9], "damaged"),
        ("a.csv.gz", TEXT, "damaged"),
    ],
    ids=range(11),
)
def test_refusals(reading, name, content, message):
    with pytest.raises(InputError, match=message):
        reading(name, content)


def test_a_gzip_file_past_the_limit(reading, monkeypatch):
    monkeypatch.setattr("cfgeo._io.read.archives.MAX_UNZIPPED_BYTES", 10)
    with pytest.raises(InputError, match="too large"):
        reading("a.csv.gz", gzip.compress(TEXT))
