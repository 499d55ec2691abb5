"""The variances of many sums from a few products with a known covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from cfgeo._core.probing import own_covariances

XY = np.random.default_rng(0).random((1200, 2))


def probed(reach, side, most, scale=1.0):
    """For sums over `side` by `side` squares: the variances found, the true ones, and the products that it took."""
    covariance = scale * np.exp(-cdist(XY, XY) / reach)
    square = (XY * side).astype(int) @ [1, side]
    weights = sparse.csr_array((1 + XY[:, 0], (square, np.arange(len(XY)))), (side**2 + 1, len(XY)))  # one is empty
    calls = []

    def times(columns, tolerance):
        calls.append(tolerance)
        return covariance @ columns

    found = own_covariances(times, weights, np.ones(len(XY)), XY, most, np.random.default_rng(1))
    owner = np.repeat(np.arange(side**2 + 1), np.diff(weights.indptr))
    variances = None if found is None else np.bincount(owner, weights.data * found, side**2 + 1)
    return variances, np.diag(weights @ covariance @ weights.T), len(calls)


def test_sixteen_sums_are_exact_from_one_product_however_correlated():
    found, true, products = probed(10.0, 4, most=1)
    assert_allclose(found, true, rtol=1e-6)
    assert products == 1


def test_weakly_correlated_sums_share_one_product():
    found, true, products = probed(0.01, 10, most=20)
    assert_allclose(found, true, rtol=0.01)  # the leak that was allowed is 6 %, but neighbours differ in colour
    assert products == 1


@pytest.mark.parametrize("reach", [0.02, 0.04, 0.1, 10.0])
def test_more_correlated_sums_take_more_products_and_stay_as_precise(reach):
    found, true, products = probed(reach, 12, most=20)
    assert_allclose(found, true, rtol=0.06)
    assert 1 < products <= 20


def test_it_gives_up_at_once_when_it_would_take_too_many_products():
    found, _, products = probed(10.0, 12, most=5)
    assert found is None
    assert products == 1


def test_a_variance_lost_to_rounding_is_not_reported():
    assert probed(0.1, 2, most=5, scale=-1e-9)[0] is None


def test_sums_without_weight_need_no_product():
    weights = sparse.csr_array(([0.0], [3], [0, 1]), (1, len(XY)))
    assert own_covariances(None, weights, np.ones(len(XY)), XY, 1, np.random.default_rng(0)).tolist() == [0.0]
