"""One replicate of each experiment on `survey_designs`. `accuracy.py` runs many, and the tests a few."""

import itertools

import numpy as np
from scipy import linalg, special
from scipy.spatial import distance

import cfgeo
from benchmarks import survey_designs as designs

COMPONENTS = ["large_scale", "medium_scale", "small_scale"]


def fit(data, formula, family, **keywords):
    return cfgeo.fit(data, formula, family, threads=1, progress=False, **keywords)


def error_and_coverage(model, rows, centred=False):
    """Of the linear predictor. A level that the data cannot tell is `centred` away."""
    predicted = model.predict(rows, layers=["link", "link_sd"], threads=1)
    error = predicted["link"] - rows["link"]
    error -= error.mean() * centred
    return {"RMSE": np.sqrt(np.mean(error**2)), "coverage": np.mean(error.abs() < 1.96 * predicted["link_sd"])}


def own_risk(rng, family="poisson", dense=True, **design):
    """At the areas themselves, beside a dense Gaussian process with a nugget."""
    data = designs.areas(rng, family=family, **design)
    model = fit(data, "y ~ offset(log(e))" if family == "poisson" else "cbind(y, n - y) ~ 1", family)
    scores = error_and_coverage(model, data)
    if dense:
        scores["reference RMSE"] = np.sqrt(np.mean((_dense_process(data, family) - data["link"]) ** 2))
    return scores


def false_positive(rng, **design):
    """Whether a covariate with no effect is significant at 5 %."""
    model = fit(designs.null_covariate(rng, **design), "y ~ x", design["family"])
    return {"significant": model.coefficients.loc["x", "p"] < 0.05, "field found": model.scales["accepted"].any()}


def survey_weights(rng, scale=1.0, **design):
    data = designs.weighted_survey(rng, **design)
    train = data[~data["test"]]
    model = fit(train, "y ~ x", "binomial", weights=scale * train["w"] if scale else None)
    return error_and_coverage(model, data[data["test"]]) | _slope(model)


def presence_only(rng, background_weight=None, **design):
    """By weighted logistic regression or, without a weight, by down-weighted Poisson regression."""
    data = designs.presences(rng, **design)
    train = data[~data["test"]]
    if background_weight:
        model = fit(train, "y ~ x", "binomial", weights=np.where(train["y"], 1, background_weight))
    else:
        area = np.where(train["y"], 1e-6, 100 / (train["y"] == 0).sum())  # in square kilometres
        model = fit(train.assign(y=train["y"] / area), "y ~ x", "poisson", weights=area)
    return error_and_coverage(model, data[data["test"]], centred=True) | _slope(model)


def dense_town(rng, **design):
    """In the town, beside a fit to the town alone."""
    data = designs.town(rng, **design)
    train = data[~data["test"]]
    west, south, east, north = data[data["test"]].buffer(10).total_bounds
    alone = error_and_coverage(fit(train.cx[west:east, south:north], "y ~ 1", "gaussian"), data[data["test"]])
    return error_and_coverage(fit(train, "y ~ 1", "gaussian"), data[data["test"]]) | {"reference RMSE": alone["RMSE"]}


def strong_binary(rng, **design):
    data = designs.strong_binary(rng, **design)
    model = fit(data[~data["test"]], "y ~ x", "binomial")
    return error_and_coverage(model, data[data["test"]]) | _slope(model)


def component_coverage(rng, family="gaussian", breaks=(1900, 500), **design):
    data = designs.own_prior(rng, family=family, breaks=breaks, **design)
    test = data[data["test"]]
    layers = [*COMPONENTS, *(f"{name}_sd" for name in COMPONENTS)]
    predicted = fit(data[~data["test"]], "y ~ 1", family).predict(test, breaks=breaks, layers=layers, threads=1)
    return {name: np.mean((predicted[name] - test[name]).abs() < 1.96 * predicted[f"{name}_sd"]) for name in COMPONENTS}


def _slope(model):
    return {"slope": model.coefficients.loc["x", "estimate"], "field found": model.scales["accepted"].any()}


def _dense_process(data, family):
    """Laplace's posterior mode, for the best Matern 3/2 with a nugget on a grid of parameters."""
    y = data["y"].to_numpy()
    size = data["e" if family == "poisson" else "n"].to_numpy()
    apart = 3**0.5 * distance.squareform(distance.pdist(data.get_coordinates()))
    link = np.log((y + 0.5) / size) if family == "poisson" else special.logit((y + 0.5) / (size + 1))
    best = (-np.inf, link)
    for length, field, own in itertools.product((1000, 2500), (0.1, 0.2, 0.35), (0.02, 0.15, 0.25, 0.4, 0.7)):
        prior = 25 + field**2 * (1 + apart / length) * np.exp(-apart / length) + own**2 * np.eye(len(y))
        for _ in range(4):
            mean = size * (np.exp(link) if family == "poisson" else special.expit(link))
            weight = mean if family == "poisson" else mean * (1 - mean / size)
            factor = linalg.cho_factor(prior + np.diag(1 / weight))
            dual = linalg.cho_solve(factor, link + (y - mean) / weight)
            link = prior @ dual
        cumulant = np.exp(link) if family == "poisson" else np.logaddexp(0, link)
        log_determinant = 2 * np.log(np.diag(factor[0])).sum() + np.log(weight).sum()
        best = max(best, (y @ link - size @ cumulant - (dual @ link + log_determinant) / 2, link), key=lambda b: b[0])
    return best[1] + (np.log(size) if family == "poisson" else 0)
