import pickle
import sys

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
from affine import Affine

import cfgeo
from cfgeo import CfgeoError, InputError, Surface
from tests.geo.helpers import CRS, cell_model, point_model

TRANSFORM = Affine(10, 0, 1000, 0, -20, 5000)


def test_cells_with_a_value_become_polygons_from_the_north_west():
    table = Surface({"a": [[1, np.nan, 3], [4, np.nan, np.nan]], "b": [[0, np.nan, 0], [0, 5, np.nan]]}, TRANSFORM, CRS)
    table = table.to_geodataframe()
    np.testing.assert_array_equal(table["a"], [1, 3, 4, np.nan])
    assert table.crs == CRS and table.geometry[3].equals(shapely.box(1010, 4960, 1020, 4980))


def test_too_many_polygons_are_refused(monkeypatch):
    monkeypatch.setattr("cfgeo._predict.grid_exports.MAX_POLYGONS", 100)
    with pytest.raises(InputError, match="to_geotiff"):
        cell_model().predict_grid(500).to_geodataframe()


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize("lazy", [False, True])
def test_rioxarray_understands_the_dataset(tmp_path, lazy, crs):
    surface = point_model().predict_grid(500, covariates={"x": 0}, crs=crs, lazy=lazy)
    dataset = surface.to_xarray()
    assert list(dataset) == surface.layers and dataset.attrs["formula"] == "y ~ x"
    assert (dataset["pred"].chunks is not None) == lazy
    assert dataset.rio.crs.to_epsg() == (crs or CRS) and dataset.rio.transform().almost_equals(surface.transform)
    dataset["pred"].rio.to_raster(tmp_path / "pred.tif")
    with rasterio.open(tmp_path / "pred.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), surface["pred"])
        assert raster.bounds == pytest.approx(surface.bounds) and np.isnan(raster.nodata)


def test_a_lazy_surface_can_be_huge_and_refuses_to_be_held_in_memory():
    surface = cell_model().predict_grid(0.1, covariates={"pop": 1}, lazy=True)
    assert surface.shape == (60_000, 100_000) and "lazy" in repr(surface)
    with pytest.raises(InputError, match=r"lazy=True\).to_geotiff"):
        surface.compute()


def test_surfaces_pickle():
    lazy = cell_model().predict_grid(500, lazy=True)
    for surface in (lazy, lazy.compute()):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(surface))["pred"], lazy["pred"])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(CfgeoError, match=r"cfgeo\[xarray\]"):
        Surface({"a": [[1]]}, TRANSFORM, CRS).to_xarray()


def test_an_unknown_layer_is_a_key_error_that_lists_the_layers():
    surface = Surface({"a": [[1]]}, TRANSFORM, CRS)
    assert "a" in surface and "b" not in surface
    with pytest.raises(KeyError, match="Choose from: a") as caught:
        surface["b"]
    assert isinstance(caught.value, cfgeo.InputError)


@pytest.mark.parametrize(
    "layers, transform, message",
    [
        ({}, TRANSFORM, "at least one layer"),
        ({"a": [[1]], "b": [[1, 2]]}, TRANSFORM, "same shape"),
        ({"a": [[1]], "A": [[1]]}, TRANSFORM, "letter case"),
        ({"a": [[1]]}, (1, 0, 0, 0, -1, 0), "affine.Affine"),
        ({"a": [[1]]}, Affine(1, 0, 0, 0, 1, 0), "north-up"),
    ],
)
def test_bad_layers_name_the_cause(layers, transform, message):
    with pytest.raises(InputError, match=message):
        Surface(layers, transform, CRS)
