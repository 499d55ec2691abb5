"""The rasters that people have: packed, NetCDF, open, in memory, in xarray, and with named classes."""

import gzip
import pickle
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.vrt import WarpedVRT
from scipy.io import netcdf_file

import cfgeo
from cfgeo import CfgeoWarning, InputError
from tests.geo.helpers import CRS, SOUTH, WEST, in_memory, point_model, points, sample_covariates, write_raster

pytestmark = pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")

PLACE = Affine(250, 0, WEST, 0, -250, SOUTH + 6000)
RNG = np.random.default_rng(0)
VALUES = RNG.uniform(-1, 1, (24, 40))
LON = np.arange(-2.5, -2, 0.02)
LAT = np.arange(53.3, 53.6, 0.01)


def at_sites(source, name="x"):
    return sample_covariates(points().geometry, {name: source}, [name])[name].to_numpy()


@pytest.fixture
def tif(tmp_path):
    return write_raster(tmp_path / "x.tif", {None: VALUES}, PLACE)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in members.items():
            archive.write(file, name)
    return path


def test_packed_rasters(tmp_path, tif):
    other = write_raster(tmp_path / "z.tif", {None: VALUES[::2, ::2]}, PLACE * Affine.scale(2))
    one = zipped(tmp_path / "one (1).ZIP", {"maps/dem.tif": tif, "__MACOSX/maps/._dem.tif": __file__, "a.txt": tif})
    two = zipped(tmp_path / "two.zip", {"maps/x.tif": tif, "z.tif": other})
    packed = tmp_path / "x.tif.gz"
    packed.write_bytes(gzip.compress(tif.read_bytes()))
    odd = zipped(tmp_path / "odd.zip", {"notes": __file__, "x.dat": tif})
    np.testing.assert_array_equal(at_sites(odd), at_sites(tif))
    before = set(tmp_path.iterdir())
    for source in (one, two, (two, "x.tif"), two / "maps/x.tif", f"{two}!x.tif", f"zip://{two}!/maps/x.tif", packed):
        np.testing.assert_array_equal(at_sites(source), at_sites(tif))
    for source in (one, two / "x.tif", packed):
        assert point_model().predict_grid(like=source, covariates={"x": source}).transform == PLACE
    assert set(tmp_path.iterdir()) == before
    (tmp_path / "cut.zip").write_bytes(two.read_bytes()[:100])
    for source, message in [
        (two / "y.tif", "holds no raster 'y.tif'. Its rasters are: maps/x.tif, z.tif"),
        (zipped(tmp_path / "none.zip", {"a.txt": __file__}), "holds no raster"),
        (tmp_path / "cut.zip", "cannot be read as a zip archive"),
    ]:
        with pytest.raises(InputError, match=message):
            at_sites(source)
    with pytest.raises(InputError, match="different grids"):
        point_model().predict_grid(like=two, layers=["field"])


def write_netcdf(path, lon=LON, lat=LAT, order=("lat", "lon")):
    with netcdf_file(path, "w") as out:
        for axis, values, units in [("lon", lon, "degrees_east"), ("lat", lat, "degrees_north"), ("time", [0, 1], "d")]:
            out.createDimension(axis, len(values))
            variable = out.createVariable(axis, "d", (axis,))
            variable[:] = values
            variable.units = units
        out.createVariable("time_bnds", "d", ("time", "time"))[:] = 0
        plane = np.add.outer(lat, np.zeros(len(lon)))
        out.createVariable("north", "d", order)[:] = plane if order[0] == "lat" else plane.T
        east = out.createVariable("east", "h", ("time", "lat", "lon"))
        east[:] = np.round(100 * (lon - lon[0]))
        east[1] += 100
        east.scale_factor = np.float64(0.01)
        east.add_offset = np.float64(LON[0])
    return path


@pytest.mark.parametrize(("lon", "lat"), [(LON, LAT), (LON + 360, LAT[::-1])])
def test_netcdf_variables_by_name(tmp_path, lon, lat):
    path = write_netcdf(tmp_path / "climate.nc", lon, lat)
    sites = points().geometry.to_crs(4326)
    packed = zipped(tmp_path / "climate.zip", {"climate.nc": path})
    with xr.open_dataset(path, engine="scipy", decode_times=False, drop_variables="time_bnds") as dataset:
        for source in (path, (path, "north"), f'NETCDF:"{path}":north', packed, dataset, dataset["north"].T):
            np.testing.assert_allclose(at_sites(source, "north"), sites.y, atol=1e-6)
        for holder in (path, dataset):
            np.testing.assert_allclose(at_sites((holder, "east[2]")), sites.x + 1, atol=1e-6)
            with pytest.raises(InputError, match=r"a band for each step of 'east'.*'east\[1\]'"):
                at_sites((holder, "east"))
        surfaces = [point_model().predict_grid(like=like, layers=["field"]) for like in (path, dataset)]
    np.testing.assert_allclose(*np.mod([surface.bounds for surface in surfaces], 360))
    np.testing.assert_allclose(surfaces[0]["field"], surfaces[1]["field"], atol=1e-6)


def test_netcdf_on_other_axes_is_read_right_or_refused(tmp_path):
    with pytest.raises(InputError, match="evenly spaced"):
        at_sites((write_netcdf(tmp_path / "uneven.nc", lat=np.geomspace(1, 80, 30)), "north"))
    swapped = write_netcdf(tmp_path / "swapped.nc", order=("lon", "lat"))
    with pytest.raises(InputError, match="xarray"):
        at_sites(f"netcdf:{swapped}:north")


def test_open_datasets_are_read_as_they_are_now(tmp_path, tif):
    truth = at_sites(tif)
    with in_memory(VALUES, PLACE) as memory:
        np.testing.assert_array_equal(at_sites(memory), truth)
        lazy = point_model().predict_grid(like=memory, covariates={"x": memory}, lazy=True)
    expected = point_model().predict_grid(like=tif, covariates=tif)["pred"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy))["pred"], expected)
    with pytest.raises(InputError, match="is closed"):
        at_sites(memory)
    with rasterio.open(tif) as opened, WarpedVRT(opened, transform=PLACE, width=20, height=24) as half:
        np.testing.assert_array_equal(np.isnan(at_sites(half)), points().geometry.x > WEST + 5000)
    np.testing.assert_array_equal(at_sites(opened), truth)
    with rasterio.open(tif, "r+") as edited:
        edited.write(2 * VALUES, 1)
        np.testing.assert_allclose(at_sites(edited), 2 * truth)


def test_the_other_objects_of_rasterio(tmp_path, tif):
    expected = point_model().predict_grid(like=tif, covariates=tif)["pred"]
    with rasterio.open(tif, "r+") as edited:
        edited.update_tags(note="a\x01b\ufffe")
    with rasterio.MemoryFile(tif.read_bytes()) as file, rasterio.open(tif) as opened, WarpedVRT(opened) as view:
        for source in (file, rasterio.band(opened, 1), view):
            np.testing.assert_allclose(
                point_model().predict_grid(like=source, covariates={"x": source})["pred"], expected
            )
        with rasterio.open(tmp_path / "new.tif", "w", **opened.profile) as new:
            for source, message in ((new, "only for writing"), (rasterio.MemoryFile(), "closed or empty")):
                with pytest.raises(InputError, match=message):
                    at_sites(source)


def test_xarray_objects(tmp_path):
    raw = np.where(VALUES > 0.9, -1, RNG.integers(0, 90, VALUES.shape))
    path = write_raster(tmp_path / "s.tif", {"a": 0 * raw, "x": raw}, PLACE, nodata=-1, dtype="int16")
    with rasterio.open(path, "r+") as raster:
        raster.scales = (0.5, 0.5)
    with rioxarray.open_rasterio(path) as stack:
        array = stack.sel(band=2)
        in_km = array.assign_coords(x=("x", array.x.values / 1000, {"units": "km"}))
        bare = array.drop_vars("spatial_ref").assign_attrs(crs=f"EPSG:{CRS}")
        for source in (stack, (stack, 2), array.sortby("y"), array.T.chunk(7), array.to_dataset(name="v"), in_km, bare):
            np.testing.assert_allclose(at_sites(source), at_sites(path))
        assert point_model().predict_grid(like=array.sortby("y"), layers=["field"]).transform == PLACE
        for source, message in [
            (array.drop_vars("spatial_ref"), "has no CRS"),
            (array.isel(x=[0, 1, 5]), "evenly spaced coordinates along 'x'"),
            (array.isel(x=0), "Rename two"),
            (array.isel(x=0).to_dataset(name="v"), "no variable on x and y"),
            (array.astype(str), "Convert them"),
        ]:
            with pytest.raises(InputError, match=message):
                at_sites(source)
    turned = write_raster(tmp_path / "t.tif", {"x": VALUES}, PLACE * Affine.rotation(10))
    with rioxarray.open_rasterio(turned, parse_coordinates=False) as array:
        np.testing.assert_allclose(at_sites(array), at_sites(turned))


CODES = RNG.choice([1, 2, 4], VALUES.shape)
NAMES = {1: "Forest", 2: "Forêt claire", 4: "Water"}


def with_names(folder, kind):
    path = write_raster(folder / "use.tif", {None: CODES}, PLACE, dtype="uint8")
    if kind == "categories":
        inner = "".join(f"<Category>{NAMES.get(code, '')}</Category>" for code in range(5))
        inner = f"<CategoryNames>{inner}</CategoryNames>"
    elif kind in ("table", "binned table"):
        fields = [("Value", 0, 0) if kind == "table" else ("Count", 0, 1), ("Abbreviation", 2, 0), ("Class", 2, 0)]
        inner = "".join(
            f'<FieldDefn index="{i}"><Name>{name}</Name><Type>{type}</Type><Usage>{usage}</Usage></FieldDefn>'
            for i, (name, type, usage) in enumerate(fields)
        )
        rows = NAMES.items() if kind == "table" else [(7, NAMES.get(code, "")) for code in range(5)]
        inner += "".join(f'<Row index="{i}"><F>{c}</F><F>{n[:1]}</F><F>{n}</F></Row>' for i, (c, n) in enumerate(rows))
        inner = f"<GDALRasterAttributeTable>{inner}</GDALRasterAttributeTable>"
    else:
        table = pd.DataFrame({"VALUE": list(NAMES), "NAME": list(NAMES.values())})
        pyogrio.write_dataframe(table, folder / "use.tif.vat.dbf", driver="ESRI Shapefile")
        members = {file.name: file for file in folder.iterdir()}
        return zipped(folder / "use.zip", members) if kind == "zipped dbf" else path
    xml = f'<PAMDataset><PAMRasterBand band="1">{inner}</PAMRasterBand></PAMDataset>'
    (folder / "use.tif.aux.xml").write_text(xml, "utf-8")
    return path


@pytest.fixture(scope="module")
def named_model():
    return cfgeo.fit(points().assign(use=points()["use"].map(dict(enumerate(NAMES.values(), 1)))), "y ~ use")


@pytest.mark.parametrize("kind", ["categories", "table", "binned table", "dbf", "zipped dbf"])
def test_class_names_supply_a_model_that_was_fitted_by_names(tmp_path, named_model, kind):
    path = with_names(tmp_path, kind)
    surface = named_model.predict_grid(like=path, covariates=path, mask=None, layers=["pred"])
    cells = surface.to_geodataframe()
    truth = named_model.predict(cells.assign(use=[NAMES[code] for code in CODES.ravel()]))["pred"]
    np.testing.assert_allclose(cells["pred"], truth)
    np.testing.assert_allclose(named_model.predict(cells, covariates=path)["pred"], truth)


def test_a_fit_takes_codes_unless_the_formula_spells_a_name(tmp_path, named_model):
    path = with_names(tmp_path, "categories")
    data = points().drop(columns="use")
    assert "factor(use)[T.4]" in cfgeo.fit(data, "y ~ factor(use)", covariates=path).coefficients.index
    by_name = cfgeo.fit(data, "y ~ factor(use, ref='Water')", covariates=path)
    assert by_name.coefficients.index[1].endswith("[T.Forest]")
    compared = cfgeo.fit(data, "y ~ I(use == 'Water')", covariates=path).coefficients["estimate"]
    by_code = cfgeo.fit(data, "y ~ I(use == 4)", covariates=path)
    np.testing.assert_allclose(compared, by_code.coefficients["estimate"])
    np.testing.assert_allclose(by_code.predict(data, covariates=path)["pred"], by_code.predict()["pred"])
    with in_memory(CODES, PLACE) as bare, pytest.raises(InputError, match="holds codes without names"):
        named_model.predict_grid(500, covariates={"use": bare})


def test_codes_of_one_name_are_one_class(named_model):
    flags = {"flag_values": np.array([1, 2, 3]), "flag_meanings": "Water Forest Forest"}
    axes = {"y": SOUTH + np.arange(2) * 100 + 50, "x": WEST + np.arange(4) * 100 + 50}
    array = xr.DataArray([[1, 1, 1, 9], [2, 2, 3, 3]], axes, attrs=flags | {"crs": CRS})
    area = gpd.GeoDataFrame(geometry=gpd.GeoSeries.from_xy([WEST], [SOUTH], crs=CRS).buffer(900))
    expected = named_model.predict(area.assign(use="Forest"))["pred"]
    np.testing.assert_allclose(named_model.predict(area, covariates={"use": array})["pred"], expected)


def test_class_codes_as_numbers_draw_a_warning(tmp_path):
    data = points().drop(columns="x")
    named = {"x": with_names(tmp_path, "table")}
    with pytest.warns(CfgeoWarning, match=r"'x' holds classes \(1 is .*factor\(x\)"):
        point_model().predict_grid(like=named["x"], covariates=named)
    cfgeo.fit(data, "y ~ as.numeric(x)", covariates=named)
    patches = np.kron(RNG.integers(1, 7, (3, 5)), np.ones((8, 8)))
    for values, file in ((RNG.choice([11, 21, 42, 82], VALUES.shape), "a"), (patches, "b"), (CODES, "land_cover")):
        path = write_raster(tmp_path / f"{file}.tif", {None: values}, PLACE)
        with pytest.warns(CfgeoWarning, match="whole numbers .* look like classes"):
            cfgeo.fit(data, "y ~ x", covariates={"x": path})
    contours = np.add.outer(np.arange(24), np.arange(40)) // 5 + 100
    for values in (contours, RNG.poisson(2, VALUES.shape), RNG.integers(0, 100, VALUES.shape), CODES == 1, VALUES):
        with in_memory(values, PLACE) as raster:
            cfgeo.fit(data, "y ~ x", covariates={"x": raster})


@pytest.mark.parametrize(
    ("low", "high", "code", "dtype", "warns"),
    [
        (0, 4000, -9999, "float32", True),
        (0, 4000, -32768, "int16", True),
        (0, 4000, 65535, "uint16", True),
        (-40, 40, -999.9, "float32", True),
        (-40, 40, -99, "int16", True),
        (0, 100, 255, "uint8", True),
        (0, 1, 1e20, "float32", True),
        (0, 255, 255, "uint8", False),
        (0, 0, 255, "uint8", False),
        (-9990, 0, -9999, "int16", False),
        (100, 990, 999, "int16", False),
    ],
)
def test_a_fill_value_that_is_not_declared_is_reported(tmp_path, recwarn, low, high, code, dtype, warns):
    values = np.random.default_rng(0).uniform(low, high, VALUES.shape)
    values[:4, :4] = code
    at_sites(write_raster(tmp_path / "r.tif", {"x": values}, PLACE, dtype=dtype))
    assert [f"--nodata={code:g}" in str(warning.message) for warning in recwarn] == [True] * warns


def test_a_fill_value_that_the_formula_handles_is_not_reported():
    with in_memory(np.where(VALUES > 0.9, -9999, VALUES), PLACE) as raster:
        cells = point_model().predict_grid(like=raster, layers=["field"]).to_geodataframe()
        cfgeo.fit(cells, "field ~ ifelse(x == -9999, 0, x)", covariates={"x": raster})
