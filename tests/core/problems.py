"""Simulated problems with a known truth, for every family."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from cfgeo._core import engine
from cfgeo._core.families import FAMILIES as CLASSES
from cfgeo._core.families import get_family
from cfgeo._core.types import Options, Problem

METHODS = ("crossfit", "holdout")
FAMILIES = [(name, link) for name, family in CLASSES.items() if family.is_published for link in family.links]
ORIGIN = np.array([500_000.0, 4_000_000.0])
BETA = np.array([0.3, 0.5, -0.25])


def true_field(xy):
    """Smooth, with mean about 0 and SD about 1 over the 10 km square."""
    x, y = ((xy - ORIGIN) / 10_000 * 2 * np.pi).T
    return 1.6 * np.sin(x) * np.cos(y) + 0.85 * np.sin(2 * x + y)


def draw(family, mu, variance, weights, rng):
    """Responses with that mean and variance, from numpy's own generators."""
    if family.is_count:
        excess = np.maximum(variance / mu - 1, 1e-12)
        return rng.poisson(rng.gamma(mu / excess, excess)).astype(float)
    if family.is_proportion:
        correlation = np.clip((variance * weights / (mu * (1 - mu)) - 1) / np.maximum(weights - 1, 1e-9), 1e-12, 0.95)
        size = 1 / correlation - 1
        return rng.binomial(weights.astype(int), rng.beta(mu * size, (1 - mu) * size)) / weights
    if family.name == "gaussian":
        return rng.normal(mu, np.sqrt(variance))
    if family.name == "gamma":
        return rng.gamma(mu**2 / variance, variance / mu)
    power = family.power
    events = rng.poisson(mu**2 / variance / (2 - power))
    return rng.gamma(events * (2 - power) / (power - 1), (power - 1) * variance / mu)


@dataclass(frozen=True)
class Case:
    problem: Problem
    link: np.ndarray
    field: np.ndarray
    dispersion: float


def simulate(name="poisson", link=None, n=1200, sd=0.6, intercept=BETA[0], seed=0, xy=None):
    rng, family = np.random.default_rng(seed), get_family(name, link)
    xy = ORIGIN + rng.uniform(0, 10_000, (n, 2)) if xy is None else xy
    n = len(xy)
    design, field = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), sd * true_field(xy)
    offset, weights = rng.normal(0, 0.2, n), rng.integers(5, 15, n) * 1.0 if family.is_proportion else np.ones(n)
    eta = design @ [intercept, *BETA[1:]] + offset + field
    dispersion = 2.5 if name.startswith("quasi") else 0.4 if family.has_dispersion else 1.0
    truth = replace(family, alpha=0.4) if name == "negbin" else family
    mu = family.link.inverse(eta)
    y = draw(truth, mu, dispersion * truth.variance(mu) / weights, weights, rng)
    return Case(Problem(xy, design, y, offset, weights, family), eta, field, dispersion)


def fit(problem, method, **options):
    return engine.fit(problem, Options(method, **{"threads": 1} | options))


@cache
def fitted(method, name="poisson", link="log"):
    """A case and its fit, shared between tests."""
    case = simulate(name, link, n=2000)
    return case, fit(case.problem, method)
