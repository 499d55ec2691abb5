"""The search for a place's training site, against a k-d tree."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from cfgeo._core.crossfit.places import Places
from tests.crossfit import oracle


@pytest.mark.parametrize("tolerance", [1e-7, 0.25, 60.0, 1e5])
def test_it_is_the_nearest_within_the_tolerance(tolerance):
    rng = np.random.default_rng(0)
    sites = oracle.towns(500, rng) - 4000
    xy = np.vstack([sites + rng.normal(0, tolerance, sites.shape), [[1e30, 0], [-1e30, -1e30]]])
    expected = KDTree(sites).query(xy, distance_upper_bound=tolerance)[1]
    assert 100 < (expected < len(sites)).sum() < 400
    np.testing.assert_array_equal(Places(sites, tolerance).find(xy), expected)


def test_a_place_without_coordinates_is_no_site():
    found = Places(np.zeros((1, 2)), 0.25).find(np.array([[np.nan, 0], [0, np.inf], [0, 0]]))
    assert found.tolist() == [1, 1, 0]
