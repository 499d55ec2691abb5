import numpy as np
import pytest

from cfgeo._core.crossfit.lattice import ladder
from cfgeo._core.sites import distinct_sites, stable_sort


@pytest.mark.parametrize("bits", [1, 20, 62])
def test_the_quick_sort_is_numpys_stable_one(bits):
    rng = np.random.default_rng(bits)
    code = rng.choice(rng.integers(0, 2**bits, 300), 5000) ^ rng.integers(0, 4, 5000)  # ties, and near ties
    order, ordered = stable_sort(code)
    np.testing.assert_array_equal(order, np.argsort(code, kind="stable"))
    np.testing.assert_array_equal(ordered, np.sort(code))


def test_sites_give_back_their_rows_also_after_shrinking():
    rng = np.random.default_rng(0)
    xy = rng.uniform(4e5, 5e5, (100, 2))[rng.integers(0, 100, 1000)]
    given = xy.copy()
    sites = distinct_sites(xy)
    assert len(sites.xy) == sites.of_row.max() + 1 == len(np.unique(xy, axis=0))
    sites.shrink()
    np.testing.assert_allclose(sites.xy[sites.of_row], given, rtol=0, atol=sites.rounding)
    np.testing.assert_array_equal(xy, given)


def test_many_sites_get_a_finer_scale_only_if_each_has_many_rows():
    sites = distinct_sites(np.random.default_rng(0).uniform(0, 10_000, (10_000, 2)))
    usual, few, many = (ladder.build_ladder(sites, 0.5, False, True, rows).spacing[-1] for rows in (0, 20_000, 50_000))
    assert few == usual and many == pytest.approx(usual / 2)
