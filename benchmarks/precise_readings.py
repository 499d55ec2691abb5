"""Simulated readings of a rough field with little noise, and how well a fit's intervals cover the truth."""

import numpy as np

from benchmarks.survey_designs import SIDE, surface, table
from benchmarks.survey_scores import fit

NEW = 400  # sites for testing


def sites(rng, count, layout):
    xy = rng.uniform(0, SIDE, (count, 2))
    if layout == "grid":
        side = round(count**0.5)
        return (np.indices((side, side)).reshape(2, -1).T + 0.5) * SIDE / side
    if layout == "towns":
        urban = xy[rng.integers(5, size=count)] + rng.normal(0, 300, xy.shape)
        return np.where(rng.random((count, 1)) < 2 / 3, urban, xy)
    if layout == "transects":
        xy[:, 1] = (rng.integers(10, size=count) + 0.5) * SIDE / 10
    if layout == "triplets":
        return np.repeat(xy[: count // 3], 3, axis=0) + rng.normal(0, 10, xy.shape)
    return xy


def readings(rng, count=300, noise=0.05, length=1000, layout="scattered", repeats=1, family="gaussian"):
    """The field has an SD of 1. `noise` is a row's SD on the link scale; for counts, where the field is 0."""
    observed = np.repeat(sites(rng, count, layout), repeats, axis=0)
    xy = np.vstack([observed, rng.uniform(0, SIDE, (NEW, 2))])
    link = surface(rng, xy, length)
    if family == "poisson":
        link -= 2 * np.log(noise)
    y = {
        "gaussian": lambda: rng.normal(link, noise),
        "poisson": lambda: rng.poisson(np.exp(link)),
        "gamma": lambda: np.exp(link) * rng.gamma(noise**-2, noise**2, len(xy)),
    }[family]()
    return table(xy, y=y, link=link, test=np.arange(len(xy)) >= len(observed))


def coverage(rng, family="gaussian", settings=None, **design):
    """At new sites and at the observed ones, with the median `link_sd` of each."""
    data = readings(rng, family=family, **design)
    model = fit(data[~data["test"]], "y ~ 1", family, **(settings or {}))
    predicted = model.predict(data, layers=["link", "link_sd"], threads=1)
    covered = (predicted["link"] - data["link"]).abs() < 1.96 * predicted["link_sd"]
    scores = {}
    for name, rows in (("new", data["test"]), ("observed", ~data["test"])):
        scores[f"coverage, {name}"] = covered[rows].mean()
        scores[f"link_sd, {name}"] = predicted["link_sd"][rows].median()
    return scores
