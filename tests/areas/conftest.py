import pytest

from tests.areas.districts import fit, town, units_of


@pytest.fixture(scope="package")
def cells():
    return town()[0]


@pytest.fixture(scope="package")
def zones():
    districts = town()[1]
    return districts.assign(region=districts.index % 3)


@pytest.fixture(scope="package")
def units(cells):
    return units_of(cells)


@pytest.fixture(scope="package")
def model(zones, units):
    return fit(zones, support=units)
