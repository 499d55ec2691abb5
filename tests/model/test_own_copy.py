"""A model does not change when the caller's table does, even by a route that pandas cannot see."""

import geopandas as gpd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from shapely import Point

import cfgeo
from cfgeo._model import fitted_of


@pytest.mark.parametrize(("formula", "family"), [("y ~ svc(x1) + offset(x2)", "poisson"), ("y ~ x1", "hurdle_poisson")])
def test_writing_to_the_callers_arrays_leaves_the_model_alone(formula, family):
    source = cfgeo.simulate("coarse", 400)
    arrays = {name: source[name].to_numpy(float, copy=True) for name in ("y", "x1", "x2")}
    table = gpd.GeoDataFrame(arrays, geometry=source.geometry.array.copy(), copy=False)
    model = cfgeo.fit(table, formula, family)
    before = model.predict()
    inputs = {name: values.copy() for name, values in fitted_of(model).problem.inputs.items()}
    for values in arrays.values():
        values[:] = 0
    table.geometry.array[0] = Point(0, 0)
    assert not table["x1"].any()
    assert_frame_equal(model.predict(), before)
    assert fitted_of(model).data.geometry.iloc[0] == source.geometry.iloc[0]
    for name, values in inputs.items():
        np.testing.assert_array_equal(fitted_of(model).problem.inputs[name], values)
