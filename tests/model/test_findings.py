"""Results that can be quoted as they come: totals by a column beside the observed ones, ratios, and rates in a unit."""

import numpy as np
import pytest
from pandas.testing import assert_series_equal

import cfgeo
from tests.geo.helpers import cell_model, cells, points


def test_totals_by_a_column_equal_a_groupby():
    result = cell_model().aggregate("use", draws=100)
    sums = cells().assign(pred=cell_model().predict()["pred"]).groupby("use")[["pred", "cases", "pop"]].sum()
    assert_series_equal(result["pred"], sums["pred"])
    np.testing.assert_array_equal(result["observed"], sums["cases"])
    np.testing.assert_allclose(result["observed_rate"], sums["cases"] / sums["pop"])
    np.testing.assert_allclose(result.area, 500**2 * cells().groupby("use").size())
    assert "observed" not in cell_model().aggregate(data=cells(), draws=100)


def test_rows_without_an_observation_are_counted_apart():
    data = points().assign(n=10, k=(points()["cases"] % 11).mask(points().index < 5))
    with pytest.warns(cfgeo.CfgeoWarning, match="left out"):
        model = cfgeo.fit(data, "cbind(k, n - k) ~ x", "binomial")
    total, mean = (model.aggregate(statistic=name, draws=100).iloc[0] for name in ("total", "mean"))
    assert (total["rows"], total["observed_rows"]) == (300, 295) and total["observed"] == pytest.approx(data["k"].sum())
    assert total["observed_rate"] == pytest.approx(data["k"].sum() / 2950) == mean["observed"]


def test_the_zones_own_observed_column_stays():
    zones = cells().dissolve().assign(observed="mine")[["observed", "geometry"]]
    assert cell_model().aggregate(zones, draws=100)["observed"][0] == "mine"
