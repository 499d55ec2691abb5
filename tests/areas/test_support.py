"""The ways to give the fine units and their variables, and what is wrong with them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import cfgeo
from cfgeo._core.crossfit.areal import nodes
from cfgeo.errors import CfgeoWarning, InputError
from tests.areas.districts import COUNTS, SOUTH, WEST, fit, raster_of, town


def test_a_file_a_raster_a_surface_and_a_size_give_the_same_cells(model, cells, zones, units, tmp_path):
    raster = raster_of(cells, tmp_path / "cells.tif")
    units.to_file(tmp_path / "cells.gpkg")
    bands = {"x": raster, "pop": cfgeo.summed(raster)}
    expected = model.downscale_grid()
    for support, covariates in [
        (tmp_path / "cells.gpkg", None),
        (raster, None),
        (500, bands),
        (expected, bands),
        (units.geometry, bands),
    ]:
        shared = fit(zones, support=support, covariates=covariates).downscale_grid()
        assert shared.transform == expected.transform
        assert_allclose(shared["pred"], expected["pred"], rtol=0.02)


def test_head_counts_are_kept_whole_on_cells_that_cross_the_border(cells, zones, tmp_path):
    raster = raster_of(cells, tmp_path / "pop.tif", ["pop"])
    inner = zones[zones.within(shapely.box(WEST, SOUTH, WEST + 8000, SOUTH + 10_000))].to_crs(4326)
    model = fit(inner, "cases ~ offset(log(pop))", support=700, covariates={"pop": cfgeo.summed(raster)})
    whole = model.aggregate(draws=100)
    assert whole["exposure"].item() == pytest.approx(inner["people"].sum(), rel=1e-3)
    assert np.nansum(model.downscale_grid()["pred"]) == pytest.approx(inner["cases"].sum())
    assert np.nansum(model.predict_grid()["pred"]) == pytest.approx(whole["pred"].item())
    assert model.aggregate(inner, draws=100)["pred"].sum() == pytest.approx(whole["pred"].item(), rel=1e-3)


def test_variables_come_from_the_units_first_and_else_from_the_zone(model, cells, zones, units):
    pd.testing.assert_frame_equal(fit(zones.assign(x=0.0, pop=1.0), support=units).coefficients, model.coefficients)
    doubled = zones.assign(cases=zones["cases"] * np.where(zones["region"] == 1, 3, 1), big=zones["region"] == 1)
    mixed = fit(doubled, "cases ~ x + big + (1 | region) + offset(log(pop))", support=units)
    assert mixed.coefficients["estimate"].iloc[-1] == pytest.approx(np.log(3), abs=0.3)
    assert len(mixed.groups()) == 3
    rate = mixed.predict_grid(layers=["rate"])["rate"][::-1].ravel()
    assert_allclose(rate, mixed.predict(cells.join(doubled[["big", "region"]], on="zone"))["rate"])


def test_an_exposure_of_the_zones_is_spread_by_area(zones):
    with pytest.warns(CfgeoWarning, match="Only the zones have 'people', so it is spread evenly"):
        model = fit(zones, "cases ~ offset(log(people))", support=500)
    assert_allclose(model.aggregate(zones, draws=100)["exposure"], zones["people"])


def test_gaps_are_filled_and_counted(cells, zones, units):
    gaps = cells["zone"].duplicated() & (np.arange(len(cells)) % 40 == 7)
    with pytest.warns(CfgeoWarning) as caught:
        model = fit(zones, support=units.assign(x=cells["x"].mask(np.roll(gaps, 3)), pop=cells["pop"].mask(gaps)))
    assert "taken to hold nobody" in str(caught[0].message) and "value of the nearest unit" in str(caught[1].message)
    shared = model.downscale()["pred"]
    assert (shared[gaps] == 0).all() and (shared[~gaps] > 0).all()


def test_zones_that_were_left_out_are_still_predicted(model, cells, zones, units):
    hidden = zones.assign(cases=zones["cases"].mask(zones.index == 5).mask(zones.index == 3, 0))
    with pytest.warns(CfgeoWarning, match="1 with missing cases.*1 with zero exposure"):
        partial = fit(hidden, support=units.assign(pop=cells["pop"].mask(cells["zone"] == 3, 0)))
    predicted = partial.predict()
    assert predicted["pred"][3] == 0
    assert predicted["obs_lower"][5] < zones["cases"][5] < predicted["obs_upper"][5]
    assert predicted["link_sd"][5] > model.predict()["link_sd"][5]


def test_a_grid_that_covers_part_of_a_zone_is_warned_of(zones, tmp_path):
    raster = raster_of(town(side=19)[0], tmp_path / "small.tif")
    with pytest.warns(CfgeoWarning, match="covers only a part of rows"):
        fit(zones[zones.intersects(shapely.box(WEST, SOUTH, WEST + 9400, SOUTH + 9400))], support=raster)


def test_the_ladder_stops_where_the_nodes_would_be_too_many(model, zones, units, monkeypatch):
    monkeypatch.setattr(nodes, "_FREE_NODES", 0)
    monkeypatch.setattr(nodes, "_NODES_PER_ROW", 5)
    assert len(fit(zones, support=units).scales) < len(model.scales)


FAULTS = {
    "cases is not 0, yet the zone has no units, in row 3": lambda z, u, c: (z, u[c["zone"] != 3]),
    "yet the zone has zero exposure, in row 3": lambda z, u, c: (z, u.assign(pop=c["pop"].mask(c["zone"] == 3, 0))),
    "units of support= must have a CRS": lambda z, u, c: (z, u.set_crs(None, allow_override=True)),
    "No unit of support= lies in any zone: the two lie 11,8.* km apart": lambda z, u, c: (
        z,
        u.set_crs(32630, allow_override=True),
    ),
    "all polygons or all points": lambda z, u, c: (z, u.set_geometry(u.boundary)),
    "must be a polygon or one point": lambda z, u, c: (z.set_geometry(z.boundary), u),
    "the data have none": lambda z, u, c: (z.set_geometry(z.centroid), u),
    "hold 400,000,000 units.*is in metres": lambda z, u, c: (z, 0.5),
    "positive number of metres": lambda z, u, c: (z, -500),
    "not a DataFrame": lambda z, u, c: (z, pd.DataFrame(u)),
    "Nor do the units or covariates= supply it": lambda z, u, c: (z, u.drop(columns="x")),
    "must be a column of the zones": lambda z, u, c: (z.drop(columns="cases"), c),
    "'x' is missing in 2.. of the 400 units": lambda z, u, c: (z, u.assign(x=c["x"].mask(c["x"] > -0.2))),
    "is infinite or undefined in some units": lambda z, u, c: (z, u.assign(pop=c["pop"].mask(c["x"] > 2, -1))),
    "cannot show the effect of x": lambda z, u, c: (
        z,
        u.assign(pop=1.0, x=c["x"] - c.groupby("zone")["x"].transform("mean") + 1),
    ),
}


@pytest.mark.filterwarnings("ignore::cfgeo.errors.CfgeoWarning")
@pytest.mark.parametrize("message", FAULTS)
def test_faults_in_the_data_are_named(cells, zones, units, message):
    rows, support = FAULTS[message](zones, units, cells)
    with pytest.raises(InputError, match=message):
        fit(rows, support=support)


def test_a_raster_of_another_place_is_refused(cells, zones, tmp_path):
    with pytest.raises(InputError, match="No cell of support= lies in any zone"):
        fit(gpd.GeoDataFrame(zones, geometry=zones.translate(50_000)), support=raster_of(cells, tmp_path / "a.tif"))


@pytest.mark.parametrize(
    ("formula", "family", "keywords", "message"),
    [
        (COUNTS, "gamma", {}, "poisson, negbin, gaussian and binomial families, not gamma"),
        (COUNTS, "poisson", {"method": "holdout"}, "method='crossfit'"),
        (COUNTS, "poisson", {"weights": "people"}, "weights= cannot be combined with support= for totals"),
        (COUNTS, "poisson", {"time": "x"}, "units that change in time are not supported"),
        ("cases ~ svc(x)", "poisson", {}, r"svc\(x\) cannot be combined"),
        ("cases ~ offset(people)", "poisson", {}, "The offset comes from the zones alone"),
        ("people ~ x", "gaussian", {"link": "log"}, "identity link only"),
        ("share ~ x", "binomial", {}, "a share needs its trials"),
        ("any ~ x", "binomial", {"weights": "people"}, "Every share is 0 or 1"),
        ("cbind(ill, pop - ill) ~ x", "binomial", {"weights": "people"}, "must name a column of the units"),
    ],
)
def test_what_is_not_built_is_refused(zones, units, formula, family, keywords, message):
    rows = zones.assign(share=zones["ill"] / zones["people"], any=zones.index % 2, x=zones.index % 4)
    with pytest.raises(InputError, match=message):
        fit(rows, formula, family, support=units, **keywords)


def test_the_warning_of_counts_on_smaller_pixels_points_here(zones):
    with pytest.warns(CfgeoWarning, match="do not add pixels up.*fit with support= and downscale"):
        fit(zones, "cases ~ offset(log(people))").predict_grid(500)
