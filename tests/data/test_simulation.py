import numpy as np
import pytest
import statsmodels.api as sm
from scipy.spatial import KDTree, distance

from cfgeo._api.simulate import DESIGNS, simulate
from cfgeo._simulate.smoother import Smoother
from cfgeo.errors import InputError


def sites(data):
    return data.get_coordinates().to_numpy()


@pytest.mark.parametrize("bandwidth", [30.0, 300.0, 3000.0])
def test_lattice_average_equals_the_sum_over_pairs(bandwidth):
    rng = np.random.default_rng(1)
    xy = np.vstack([rng.uniform(0, 10_000, (1200, 2)), [[0, 0], [10_000, 10_000], [0, 10_000]]])
    values = rng.normal(size=len(xy))
    weights = np.exp(-distance.cdist(xy, xy) / bandwidth)
    exact = weights @ values / weights.sum(axis=1)
    error = Smoother(xy, bandwidth).average(values) - exact
    assert np.abs(error[-3:]).max() < 0.02 * exact.std()  # opposite corners do not wrap round
    assert error.std() < 0.005 * exact.std()


@pytest.mark.parametrize("design", DESIGNS)
def test_truth_is_consistent(design):
    data = simulate(design, 800, n_test=200, intercept=-1.5)
    assert data.test.tolist() == [False] * 800 + [True] * 200
    assert data.attrs["simulated"] and data.crs.axis_info[0].unit_name == "metre"
    assert 8000 < np.ptp(sites(data), axis=0).min() <= np.ptp(sites(data), axis=0).max() <= 10_000
    np.testing.assert_allclose(data.link, -1.5 + 2 * data.x1 - 0.5 * data.x2 + data.z)
    np.testing.assert_allclose(data.mu, np.exp(data.link))
    if design == "multiscale":
        parts = data[["z_large", "z_medium", "z_small"]]
        np.testing.assert_allclose(parts.sum(axis=1), data.z, atol=1e-12)
        np.testing.assert_allclose(parts.std(ddof=0), 1)
    else:
        assert (data.z.mean(), data.z.std(ddof=0)) == pytest.approx((0, 0 if design == "noise" else 1))


@pytest.mark.parametrize("family", ["Gaussian", "Poisson", "Binomial"])
def test_a_glm_that_knows_the_field_finds_the_coefficients(family):
    data = simulate("coarse", 5000, family=family.lower(), seed=2)
    fit = sm.GLM(data.y, sm.add_constant(data[["x1", "x2"]]), getattr(sm.families, family)(), offset=data.z).fit()
    assert np.abs((fit.params - list(data.attrs["coefficients"].values())) / fit.bse).max() < 3.5


def test_layouts():
    gap = simulate("gap", 3000, n_test=300)
    assert np.median(KDTree(sites(gap[~gap.test])).query(sites(gap[gap.test]))[0]) > 250  # 86 m without holes
    towns = sites(simulate("clustered", 3000))
    assert np.median(KDTree(towns).query(towns, 2)[0][:, 1]) < 55


def test_x1_can_be_smooth():
    def neighbour_correlation(data):
        nearest = KDTree(sites(data)).query(sites(data), 2)[1][:, 1]
        return np.corrcoef(data.x1, data.x1.to_numpy()[nearest])[0, 1]

    assert neighbour_correlation(simulate("coarse", 2000)) < 0.2
    assert neighbour_correlation(simulate("coarse", 2000, x1_bandwidth=800)) > 0.95


def test_the_seed_decides():
    assert simulate("fine", 100, seed=3).equals(simulate("fine", 100, seed=3))
    assert not simulate("fine", 100, seed=3).y.equals(simulate("fine", 100, seed=4).y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "rough"}, "Choose one of: fine"),
        ({"family": "gamma"}, "family 'gamma'"),
        ({"n": 5}, "at least 11"),
        ({"n": 1e4}, "whole number"),
        ({"n": 10**9}, "limit"),
        ({"intercept": float("nan")}, "intercept"),
        ({"x1_bandwidth": 0.8}, "metres"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"design": "fine", "n": 100, **arguments})
