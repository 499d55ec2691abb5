"""Simulated data of the kinds that epidemiologists and surveys bring. Each has the true linear predictor in `link`."""

import geopandas as gpd
import numpy as np
from scipy import special

SIDE = 10_000.0


def table(xy, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(xy[:, 0] + 4e5, xy[:, 1] + 5e6), crs=32632)


def surface(rng, xy, length):
    """A Matern 3/2 process of variance 1, as a sum of random waves."""
    count = 300
    frequency = rng.standard_normal((2, count)) * np.sqrt(3 / rng.chisquare(3, count)) / length
    return np.cos(xy @ frequency + rng.uniform(0, 2 * np.pi, count)).sum(axis=1) * np.sqrt(2 / count)


def areas(rng, count=250, own=0.25, field=0.2, expected=25.0, spread=1.0, family="poisson"):
    """Counts in areas of unequal size, each with a lasting risk of its own. Half of the areas lie in four towns."""
    xy = rng.uniform(0, SIDE, (count, 2))
    xy[::2] = rng.uniform(0.2 * SIDE, 0.8 * SIDE, (4, 2))[rng.integers(4, size=len(xy[::2]))]
    xy[::2] += rng.normal(0, 500, xy[::2].shape)
    size = np.ceil(expected * rng.lognormal(0, spread, count))
    link = field * surface(rng, xy, 2000) + rng.normal(0, own, count)
    if family == "binomial":
        return table(xy, y=rng.binomial(5 * size.astype(int), special.expit(link - 1.5)), n=5 * size, link=link - 1.5)
    return table(xy, y=rng.poisson(size * np.exp(link)), e=size, link=link + np.log(size))


def null_covariate(rng, sites, rows, family, own, field, smooth):
    """Sites of several rows each, and a covariate `x` of the site that has no effect. It may be a field itself."""
    xy = rng.uniform(0, SIDE, (sites, 2))
    x = surface(rng, xy, 3000) if smooth else rng.standard_normal(sites)
    site = np.repeat(np.arange(sites), rows)
    link = {"gaussian": 0.0, "binomial": -0.5, "poisson": 3.0}[family]
    link += (field * surface(rng, xy, 2500) + rng.normal(0, own, sites))[site]
    y = {
        "gaussian": lambda: rng.normal(link),
        "binomial": lambda: rng.binomial(1, special.expit(link)),
        "poisson": lambda: rng.poisson(np.exp(link)),
    }[family]()
    return table(xy[site], x=x[site], y=y, link=link)


def weighted_survey(rng, count=1000, field=0.7, spread=0.8):
    """0s and 1s, with lognormal weights `w` that say nothing of the response. The last 500 rows are for testing."""
    xy = rng.uniform(0, SIDE, (count + 500, 2))
    x = rng.standard_normal(len(xy))
    link = 0.6 * x - 0.4 + field * surface(rng, xy, 1500)
    y = rng.binomial(1, special.expit(link))
    return table(xy, x=x, y=y, w=rng.lognormal(0, spread, len(xy)), link=link, test=np.arange(len(xy)) >= count)


def presences(rng, count=300, background=2000, field=0.9):
    """Presences (`y` is 1) in proportion to `exp(link)`, and uniform background points; 500 more are for testing."""
    xy = rng.uniform(0, SIDE, (background + 500 + 30 * count, 2))
    x = surface(rng, xy, 600)
    link = 0.7 * x + field * surface(rng, xy, 2000)
    others = background + 500
    chance = np.exp(link[others:])
    rows = np.append(np.arange(others), others + rng.choice(len(chance), count, False, chance / chance.sum()))
    y = np.arange(len(rows)) >= others
    return table(xy[rows], x=x[rows], y=y.astype(int), link=link[rows], test=np.arange(len(rows)) < 500)


def town(rng, count=500, share=0.37, width=60.0):
    """A thin regional network and a dense campaign in one small town, whose 300 further rows are for testing."""
    urban = round(count * share)
    xy = np.vstack([rng.uniform(0, SIDE, (count - urban, 2)), 0.4 * SIDE + rng.uniform(0, width, (urban + 300, 2))])
    link = surface(rng, xy, 3000) + surface(rng, xy, width / 5)
    return table(xy, y=rng.normal(link, 0.3), link=link, test=np.arange(len(xy)) >= count)


def strong_binary(rng, count=2000, field=3.0, length=1000):
    """0s and 1s that a strong field all but decides. The last 500 rows are for testing."""
    xy = rng.uniform(0, SIDE, (count + 500, 2))
    x = rng.standard_normal(len(xy))
    link = 0.5 * x + field * surface(rng, xy, length)
    return table(xy, x=x, y=rng.binomial(1, special.expit(link)), link=link, test=np.arange(len(xy)) >= count)


def own_prior(rng, count=1500, fall=0.7, family="gaussian", breaks=(1900, 500)):
    """A field drawn from the model's own prior, with its three components. The last 300 rows are for testing.

    Each of seven lattices has `fall` times the variance of the one before. Components are centred, as a fit's are.
    """
    xy = rng.uniform(0, SIDE, (count + 300, 2))
    spacing = SIDE / 1.4 / 2.0 ** np.arange(7)
    variance = fall ** np.arange(7.0) / (fall ** np.arange(7.0)).sum()
    components = np.zeros((3, len(xy)))
    for cell, level_variance in zip(spacing, variance, strict=True):
        position = xy / cell + 2 + rng.random(2)
        knots = rng.standard_normal((int(position.max()) + 4,) * 2)
        near = position.astype(int)[:, None] + np.indices((4, 4)).reshape(2, -1).T - 1
        weights = np.maximum(1 - ((near - position[:, None]) ** 2).sum(axis=2) / 4, 0) ** 4
        level = (weights * knots[near[..., 0], near[..., 1]]).sum(axis=1)
        level *= np.sqrt(level_variance / (weights**2).sum(axis=1).mean())
        components[sum(cell * (2 / 3) ** 0.5 < edge for edge in breaks)] += level - level[:count].mean()
    link = 1 + components.sum(axis=0)
    y = rng.normal(link, 0.4) if family == "gaussian" else rng.poisson(np.exp(link))
    parts = dict(zip(("large_scale", "medium_scale", "small_scale"), components, strict=True))
    return table(xy, y=y, link=link, test=np.arange(len(xy)) >= count, **parts)
