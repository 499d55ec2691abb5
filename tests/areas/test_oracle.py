"""The fit to zones against dense algebra with the same variances, in double precision."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cfgeo
from cfgeo._core.areal.downscaling import Expected, downscale
from cfgeo._core.areal.pieces import Pieces, Tangent
from cfgeo._core.crossfit.areal.fine import FineSpectrum
from cfgeo._core.families import Noise, get_family
from cfgeo._core.observation import ObservationModel
from cfgeo._model import fitted_of
from tests.areas.districts import SIZE, fit, town, units_of
from tests.crossfit.oracle import covariances, krige


def dense(model):
    """Kriging of the zones' working responses: beta and its covariance, and the errors of zones and cells."""
    fitted = fitted_of(model)
    estimate = fitted.fit.estimate
    own = fitted.areas.estimate
    pieces = fitted.areas.pieces
    scales = estimate.field.scales
    link = fitted.family.link
    cells = model.predict(fitted.areas.support.units.frame(fitted.areas.support.units.table))
    eta = cells["link"].to_numpy()[fitted.areas.cut.unit]
    tangent = Tangent.at(pieces, link, eta, own.within[pieces.row])
    shares = pieces.by_row(tangent.shares).toarray()

    cov = np.einsum("l,lij->ij", scales.variance, covariances(scales.ladder, pieces.xy))
    for term in estimate.terms:
        cov += term.variance * np.equal.outer(*[pieces.inputs[term.name]] * 2)
    spectrum = FineSpectrum.below(scales.ladder, pieces.size, fitted.family)
    fine = own.fine * spectrum.left_in_zones(pieces, tangent.shares)
    both = np.vstack([shares, np.eye(len(eta))])
    cov = both @ cov @ both.T + np.diag(np.append(fine, np.full(len(eta), estimate.field.unresolved)))
    mean = link.inverse(own.link + (link.name == "log") * own.variance / 2)
    working = own.link + (fitted.problem.y - mean) / link.slope(link.forward(mean))
    response = working - (tangent.link - shares @ (eta - pieces.offset))
    beta, beta_cov, best, variance = krige(cov, 1 / estimate.working_weight, both @ pieces.design, response)
    count = len(response)
    return beta, beta_cov, variance[:count], best[count:] + pieces.offset, variance[count:], eta, cells


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("cases ~ x + offset(log(pop))", "poisson"),
        ("cases ~ x + offset(log(pop))", "negbin"),
        ("cbind(ill, pop - ill) ~ x", "binomial"),
        ("score ~ x", "gaussian"),
        ("cases ~ x + (1 | use) + offset(log(pop))", "poisson"),
    ],
)
def test_cells_and_zones_agree_with_dense_kriging(formula, family):
    cells, zones = town(seed=1, count=45)
    rng = np.random.default_rng(0)
    cells["use"] = rng.integers(0, 6, len(cells))
    if "use" in formula:
        counts = rng.poisson(cells["pop"] * np.exp(cells["eta"] + rng.normal(0, 0.5, 6)[cells["use"]]))
        zones["cases"] = cells.assign(cases=counts).groupby("zone")["cases"].sum()
    model = cfgeo.fit(zones, formula, family, support=units_of(cells).assign(use=cells["use"]), threads=1)
    beta, cov, of_zones, link, variance, ours, predicted = dense(model)
    sd = predicted["link_sd"].to_numpy()[fitted_of(model).areas.cut.unit]

    assert model.coefficients["estimate"]["x"] == pytest.approx(beta[1], abs=0.1 * np.sqrt(cov[1, 1]))
    assert fitted_of(model).fit.estimate.cov[1, 1] == pytest.approx(cov[1, 1], rel=0.1)
    assert np.sqrt(np.mean((ours - link) ** 2 / variance)) < 0.1
    assert np.mean(sd**2) == pytest.approx(variance.mean(), rel=0.1)
    assert np.quantile(np.abs(np.log(sd**2 / variance)) / 2, 0.9) < 0.3
    assert model.predict()["link_sd"].to_numpy() == pytest.approx(np.sqrt(of_zones), rel=0.2)


def test_large_zones_lose_little_by_merging_their_units():
    cells, zones = town(seed=2, side=44, count=14)
    model = fit(zones, support=units_of(cells))
    fitted = fitted_of(model)
    assert len(FineSpectrum.below(fitted.fit.estimate.field.scales.ladder, SIZE, fitted.family).spacing)
    *_, link, variance, ours, predicted = dense(model)
    assert np.sqrt(np.mean((ours - link) ** 2 / variance)) < 0.15
    assert np.mean(predicted["link_sd"] ** 2) == pytest.approx(variance.mean(), rel=0.15)
    drawn = np.log(model.sample(units_of(cells), draws=160)).var(axis=1)
    assert drawn.mean() == pytest.approx(variance.mean(), rel=0.15)


def test_joint_draws_agree_with_the_dense_covariance(cells, zones, units):
    """The zones are so small that the fine variation is all the cells' own, so this dense model is exact."""
    model = fit(zones, "score ~ x", "gaussian", support=units)
    fitted = fitted_of(model)
    scales = fitted.fit.estimate.field.scales
    assert not len(FineSpectrum.below(scales.ladder, SIZE, fitted.family).spacing)
    xy = cells.centroid.get_coordinates().to_numpy()
    cov = np.einsum("l,lij->ij", scales.variance, covariances(scales.ladder, xy))
    cov += fitted.areas.estimate.fine * np.eye(len(xy))
    block = (xy - xy.min(axis=0)) // (5 * SIZE) @ [1, 4]
    means = np.vstack([np.equal.outer(np.unique(label), label) for label in (cells["zone"].to_numpy(), block)])
    means = means / means.sum(axis=1, keepdims=True)
    design = means @ np.column_stack([np.ones(len(xy)), cells["x"]])
    noise = 1 / fitted.fit.estimate.working_weight
    _, _, best, variance = krige(means @ cov @ means.T, noise, design, zones["score"].to_numpy())

    blocks = model.aggregate(cells.dissolve(block)[["geometry"]], statistic="mean")
    sd = np.sqrt(variance[len(zones) :])
    assert np.abs((blocks["pred"] - best[len(zones) :]) / sd).max() < 0.3
    assert blocks["pred_sd"].to_numpy() == pytest.approx(sd, rel=0.15)
    assert model.sample(draws=400).std(axis=1).to_numpy() == pytest.approx(np.sqrt(variance[: len(zones)]), rel=0.2)


def test_the_plain_glm_maximises_the_likelihood_of_the_totals(cells, zones, model):
    def loss(beta):
        means = np.bincount(cells["zone"], cells["pop"] * np.exp(beta[0] + beta[1] * cells["x"]))
        return -stats.poisson.logpmf(zones["cases"], means).sum()

    best = optimize.minimize(loss, [-3, 0], method="Nelder-Mead", options={"xatol": 1e-6}).x
    assert fitted_of(model).fit.glm.beta == pytest.approx(best, abs=1e-3)


def test_the_limits_of_a_count_are_the_quantiles_of_its_share_of_the_total():
    """With known means and no doubt of them, a unit's count is binomial given its zone's total."""
    mean = np.array([1.0, 2, 7, 30, 10, 5])
    zone = np.array([0, 0, 0, 0, 1, 1])
    totals = np.array([60.0, 9])
    ones = np.ones(6)
    pieces = Pieces(zone, ones, np.zeros((6, 2)), ones[:, None], 0 * ones, {}, 1.0, np.arange(2))
    law = ObservationModel(get_family("poisson"), Noise())
    result = downscale(law, totals, pieces, np.arange(6), ones, mean, 0 * ones, Expected(mean, 0 * ones, ones), 0.9)
    chance = mean / np.bincount(zone, mean)[zone]
    assert result.mean == pytest.approx(totals[zone] * chance)
    assert np.array([result.lower, result.upper]) == pytest.approx(
        stats.binom.ppf([[0.05], [0.95]], totals[zone], chance)
    )


def test_overlapping_totals_are_shared_by_iterative_proportional_fitting(cells, zones, units):
    strips = cells.dissolve(cells.centroid.x // 2500, {"cases": "sum"})
    model = fit(pd.concat([zones[["cases", "geometry"]], strips], ignore_index=True), support=units)
    shared = model.predict(units)["pred"].to_numpy()
    for label in 300 * [cells["zone"].to_numpy(), pd.factorize(cells.centroid.x // 2500)[0]]:
        shared = shared * (np.bincount(label, cells["cases"]) / np.bincount(label, shared))[label]
    assert model.downscale()["pred"].to_numpy() == pytest.approx(shared, rel=1e-5)
