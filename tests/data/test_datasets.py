import runpy
from pathlib import Path

import pytest
import statsmodels.api as sm
from geopandas.testing import assert_geodataframe_equal

import cfgeo

DATA = Path(__file__).parents[2] / "data"


@pytest.mark.parametrize(
    ("name", "rows", "column", "total", "place"),
    [
        ("ny_leukemia", 281, "pop", 1_057_673, (-76, 42.7)),
        ("nc_sids", 100, "sids74", 667, (-79.9, 35.2)),
        ("lucas_houses", 25_357, "price", 25_357 * 79_017.943881, (-83.7, 41.6)),
    ],
)
def test_real_sets_are_whole_and_in_place(name, rows, column, total, place):
    data = cfgeo.datasets.load(name)
    assert (len(data), data[column].sum()) == pytest.approx((rows, total))
    assert data.is_valid.all() and not data.attrs["simulated"] and "spData" in data.attrs["credit"]
    assert data.to_crs(4326).total_bounds.reshape(2, 2).mean(axis=0) == pytest.approx(place, abs=0.2)


def test_the_city_is_what_its_script_makes():
    script = runpy.run_path(str(DATA / "scripts" / "make_city.py"))
    city = cfgeo.datasets.load("city")
    assert_geodataframe_equal(city, script["make_city"]())
    assert city.attrs["simulated"] and (city.area == 500**2).all()
    design = sm.add_constant(city[["pop", "com", "ind", "station"]])
    fit = sm.GLM(city.cases, design, sm.families.Poisson(), offset=city.true_large + city.true_small).fit()
    assert (abs(fit.params - list(script["COEFFICIENTS"].values())) < 3 * fit.bse).all()


def test_the_files_stay_under_3_mb():
    assert sum(file.stat().st_size for file in DATA.glob("*.*")) < 3e6


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(cfgeo.InputError, match="city, ny_leukemia"):
        cfgeo.datasets.load("tokyo")
