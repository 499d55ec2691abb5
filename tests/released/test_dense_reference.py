"""On counts and on 0s and 1s, the default method gives the posterior of a Gaussian process with the true covariance.

The two have different priors, each estimated from the data, so they cannot agree to rounding. Each tolerance is a
share of the posterior's own uncertainty, too small to change a conclusion. `method="holdout"` is not a posterior, and
tests/core/test_holdout.py compares it with the paper's equations instead.
"""

import geopandas as gpd
import numpy as np
import pytest
from scipy import special

import cfgeo
from tests.released import laplace

NEW_SITES = 200
DESIGNS = {"poisson": (400, 0.8), "binomial": (600, 1.5)}  # the rows, and the field's SD: 0s and 1s tell less


def simulate(family, seed):
    """Sites in a 10 km square, a covariate and a response."""
    rows, sd = DESIGNS[family]
    count = rows + NEW_SITES
    random = np.random.RandomState(seed)  # its numbers are the same in every version of numpy
    xy = random.uniform(0, 10_000, (count, 2))
    field = np.linalg.cholesky(laplace.matern(xy, xy, sd, 2000) + 1e-8 * np.eye(count)) @ random.standard_normal(count)
    x = random.standard_normal(count)
    link = 0.5 * x + field - field.mean()
    return xy, x, random.poisson(np.exp(1 + link)) if family == "poisson" else random.binomial(1, special.expit(link))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", DESIGNS)
def test_a_fit_agrees_with_a_dense_gaussian_process(family, seed):
    xy, x, y = simulate(family, seed)
    old, new = slice(-NEW_SITES), slice(-NEW_SITES, None)
    design = np.column_stack([np.ones_like(x), x])
    dense = laplace.fit(family, xy[old], design[old], y[old], xy[new], design[new])
    table = gpd.GeoDataFrame({"x": x, "y": y}, geometry=gpd.points_from_xy(*(xy + [500_000, 5_000_000]).T), crs=32633)
    model = cfgeo.fit(table[old], "y ~ x", family)
    predicted = model.predict(table[new])
    slope = model.coefficients.loc["x"]

    # The field is plain enough that a fit without it would miss by more than an SD.
    assert np.std(dense.link - dense.beta[1] * x[new]) > dense.link_sd.mean()
    # A third of an SD adds a ninth to the squared error.
    assert np.sqrt(np.mean(((predicted["link"] - dense.link) / dense.link_sd) ** 2)) < 1 / 3
    # With an SD that is 15 % off, a 95 % interval covers 90 to 98 %. It must also rise and fall in the same places.
    assert np.mean(predicted["link_sd"] / dense.link_sd) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(predicted["link_sd"], dense.link_sd)[0, 1] > 0.95
    # Half an SE off, an interval covers 92 %. Laplace's mode lies nearer to 0 than the mean, above all for 0s and 1s.
    assert slope["estimate"] == pytest.approx(dense.beta[1], abs=dense.se[1] / 2)
    # The covariate is independent of the field, so its SE hardly depends on the prior.
    assert slope["se"] == pytest.approx(dense.se[1], rel=0.1)
