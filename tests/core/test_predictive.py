"""The predictive distribution against scipy's closed forms and against brute-force simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cfgeo._core.families import FAMILIES, Noise
from cfgeo._core.interpolation import Lattice
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predictive import Predictive
from tests.core.problems import draw

LEVELS = np.array([0.025, 0.5, 0.975])
POISSON = ObservationModel(FAMILIES["poisson"]("log"), Noise())


def scatter(name, link="log", dispersion=1.0, nugget=0.0, support="whole", **parameters):
    return ObservationModel(FAMILIES[name](link, **parameters), Noise(dispersion, nugget), support)


def repeated(law, link, sd, weight, n):
    return Predictive(law, np.full(n, link), np.full(n, sd), np.full(n, float(weight)))


@pytest.mark.parametrize(
    ("law", "mean", "weight", "exact", "unit", "tolerance"),
    [
        (POISSON, 0.01, 1, stats.poisson(0.01), 1, 1e-6),
        (POISSON, 7.3, 1, stats.poisson(7.3), 1, 1e-6),
        (POISSON, 4e6, 1, stats.poisson(4e6), 1, 1e-6),
        (scatter("poisson", nugget=0.5), 6.0, 1, stats.nbinom(2, 0.25), 1, 1e-6),
        (scatter("negbin", alpha=0.5), 6.0, 1, stats.nbinom(2, 0.25), 1, 1e-6),
        (scatter("quasipoisson", dispersion=4.0), 6.0, 1, stats.nbinom(2, 0.25), 1, 1e-6),
        (scatter("binomial", "probit"), 0.3, 23, stats.binom(23, 0.3), 23, 1e-6),
        (scatter("quasibinomial", "logit", 5.0), 0.2, 41, stats.betabinom(41, 1.8, 7.2), 41, 0.005),
        (scatter("quasibinomial", "logit", 0.1, support="real"), 0.2, 1, stats.beta(1.8, 7.2), 1, 1e-6),
        (scatter("gamma", dispersion=1.5, support="real"), 10.0, 3, stats.gamma(2, scale=5), 1, 1e-6),
        (scatter("gaussian", "identity", 8.0, support="real"), -3.0, 2, stats.norm(-3, 2), 1, 1e-6),
        (scatter("gaussian", "log", 8.0, support="real"), 3.0, 2, stats.norm(3, 2), 1, 1e-6),
    ],
)
def test_a_known_mean_gives_scipys_distribution(law, mean, weight, exact, unit, tolerance):
    predictive, expected = repeated(law, law.family.link.forward(mean), 0.0, weight, 3), exact.ppf(LEVELS)
    assert_allclose(predictive.cdf(expected / unit), exact.cdf(expected), atol=tolerance)
    assert_allclose(predictive.quantiles(LEVELS.tolist())[:, 0] * unit, expected, atol=0.02 * exact.std())


SIMULATED = [
    (POISSON, -4.9, 1),
    (POISSON, 1.1, 1),
    (POISSON, 15.1, 1),
    (scatter("poisson", nugget=0.3), 3.1, 1),
    (scatter("negbin", alpha=4.0), 2.1, 1),
    (scatter("quasipoisson", dispersion=6.0), 0.6, 1),
    (scatter("binomial", "logit", support="binary"), -1.1, 1),
    (scatter("binomial", "logit"), 2.1, 7),
    (scatter("binomial", "cloglog"), -6.1, 100_000),
    (scatter("binomial", "probit", nugget=0.05), -0.6, 50),
    (scatter("quasibinomial", "logit", 3.0), -0.4, 30),
    (scatter("gamma", dispersion=0.3, support="real"), -7.9, 1),
    (scatter("gamma", dispersion=2.0, support="real"), 3.1, 0.7),
    (scatter("tweedie", dispersion=2.0, support="real"), -1.1, 1),
    (scatter("tweedie", dispersion=2.0, support="real", power=1.2), 5.1, 1),
    (scatter("tweedie", dispersion=2.0, support="real", power=1.8), 1.1, 3),
    (scatter("gaussian", "identity", 0.5, 0.2, "real"), 1.1, 3),
    (scatter("gaussian", "log", 0.5, support="real"), 0.1, 1),
]


@pytest.mark.parametrize("sd", [0.15, 1.3])
@pytest.mark.parametrize(("law", "link", "weight"), SIMULATED)
def test_against_simulation(law, link, weight, sd):
    rng, n = np.random.default_rng(0), 60_000
    eta, weights = link + sd * rng.normal(size=n), np.full(n, float(weight))
    y = draw(law.family, law.family.link.inverse(eta), law.variance(eta, weights), weights, rng)
    predictive, at = repeated(law, link, sd, weight, 3), np.quantile(y, LEVELS, method="lower")
    assert_allclose(predictive.cdf(at), (y[:, None] <= at).mean(axis=0), atol=0.008)
    assert predictive.zero_probability()[0] == pytest.approx(np.mean(y == 0), abs=0.008)
    quantiles, slack = predictive.quantiles(LEVELS.tolist())[:, 0], np.array([0.004, 0.012, 0.004])
    assert ((y[:, None] < quantiles).mean(axis=0) <= LEVELS + slack).all()
    assert ((y[:, None] <= quantiles).mean(axis=0) >= LEVELS - slack).all()
    many = repeated(law, link, sd, weight, 600)
    assert stats.kstest(many.randomised_pit(y[:600], rng), "uniform").pvalue > 0.001
    crps = np.abs(y[:, None] - y[:100]).mean() - np.mean(np.sort(y) * (2 * np.arange(n) - n + 1)) / n
    assert repeated(law, link, sd, weight, 100).crps(y[:100]).mean() == pytest.approx(crps, rel=0.04, abs=0.002)


def test_counts_that_vary_less_than_a_poissons_get_narrower_whole_intervals():
    lower, upper = repeated(scatter("quasipoisson", dispersion=0.25), np.log(100), 0.0, 1, 1).quantiles([0.025, 0.975])
    assert (lower[0], upper[0]) == (90, 110)  # 100 +- 1.96 * 5


def test_fractional_counts_are_not_rounded():
    law = scatter("quasipoisson", dispersion=1e-4, support="real")
    assert_allclose(repeated(law, np.log(0.04), 0.0, 1, 1).quantiles([0.025, 0.975])[:, 0], [0.0361, 0.0440], atol=1e-4)


@pytest.mark.parametrize("law", dict.fromkeys(law for law, *_ in SIMULATED))
def test_quantiles_are_finite_ordered_and_in_range_for_any_input(law):
    rng = np.random.default_rng(1)
    link, sd, weights = rng.uniform(-25, 25, 40), 10 ** rng.uniform(-6, 2, 40), np.ceil(10 ** rng.uniform(-1, 5, 40))
    lower, upper = Predictive(law, link, sd, weights).quantiles([0.005, 0.995])
    assert np.isfinite([lower, upper]).all()
    assert (lower <= upper).all()
    assert law.family.name == "gaussian" or lower.min() >= 0
    assert not law.family.is_proportion or upper.max() <= 1


def test_missing_and_unexposed_rows():
    predictive = Predictive(POISSON, np.array([np.nan, -np.inf, 0.0]), np.full(3, 0.1), np.array([1, 1, 0.0]))
    assert_array_equal(predictive.quantiles([0.9])[0], [np.nan, 0, np.nan])
    assert_array_equal(predictive.zero_probability(), [np.nan, 1, np.nan])
    assert_array_equal(predictive.crps(np.zeros(3)), [np.nan, 0, np.nan])


def test_the_lattice_is_exact_for_a_multilinear_function_and_computes_each_node_once():
    asked = []

    def function(nodes):
        asked.extend(map(tuple, nodes))
        x, y, z = nodes.T
        return np.array([x * y * z + 2.0 * x, y - 3.0 * z])

    lattice, points = Lattice(function), np.random.default_rng(2).uniform(-5, 5, (3, 200))
    for part in (points[:, :150], points):
        x, y, z = part
        assert_allclose(lattice.interpolate(np.floor(part), part % 1), [x * y * z + 2 * x, y - 3 * z], atol=1e-10)
    assert len(asked) == len(set(asked))
