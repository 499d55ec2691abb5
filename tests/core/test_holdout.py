from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cfgeo._core import engine
from cfgeo._core.holdout import knots, sandwich
from cfgeo._core.holdout.local import LocalMeans
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import SERIAL
from tests.core import holdout_oracle as oracle
from tests.core.problems import ORIGIN, fit, fitted, simulate


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_scale_equals_the_dense_oracle(gaussian, seed):
    rng = np.random.default_rng(seed)
    xy = ORIGIN * (seed - 2) + rng.uniform(0, [1000, 300], (400, 2))
    centres, targets = xy[:60] + rng.normal(0, 5, (60, 2)), xy[:200] + rng.normal(0, 150, (200, 2))
    residual, weight, bandwidth = rng.normal(size=400), rng.gamma(2, size=400), 20 * 2.0**seed
    residual[xy[:, 0] < np.median(xy[:, 0])] = -1  # all zeros there, so the floor on sigma2 is used
    totals = np.array([np.ones(400), weight, weight * residual, weight * residual**2])
    scale, tau2 = LocalMeans(gaussian, np.inf, SERIAL).fit(xy, totals, centres, bandwidth, 1.3, 0.2)
    surface, _, precision = scale.at(targets)
    expected = oracle.scale(xy, residual, weight, centres, targets, bandwidth, gaussian, 1.3, 0.2)
    assert np.abs(expected[0]).max() > 0.1
    for ours, theirs in zip((surface, precision, tau2), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(("field_sd", "bound_by_loo"), [(0.05, False), (3.0, True)])
def test_the_binned_sandwich_matches_appendix_1(field_sd, bound_by_loo):
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, 1000, (900, 2))
    xy[800:] = xy[:100]
    design = np.column_stack([np.ones(900), rng.normal(size=900), np.sin(xy[:, 0] / 200)])
    residual, weight, bandwidths = rng.normal(size=900), rng.gamma(4, 0.25, 900), np.array([300.0, 150, 80, 40, 30])
    sites = distinct_sites(xy)
    sd = field_sd * (1 + sites.xy[:, 1] / 1000)
    block = sandwich.spatial_blocks(sites.xy, 80)[sites.of_row]
    noise, full, loo = oracle.covariances(xy, design, residual, weight, sd[sites.of_row], block, bandwidths)
    ours = sandwich.coefficient_covariance(design, residual, weight, sd, sites, bandwidths, SERIAL)
    assert len(set(block)) == 64
    assert ((np.diag(loo) < np.diag(full)) == bound_by_loo).all()
    assert_allclose(np.diag(ours), np.maximum(np.diag(noise), np.diag(loo if bound_by_loo else full)), rtol=0.03)
    assert_allclose(
        ours / np.sqrt(np.outer(*[np.diag(ours)] * 2)), full / np.sqrt(np.outer(*[np.diag(full)] * 2)), atol=0.02
    )


@pytest.mark.parametrize("reach", [15.0, 100.0, 2000.0])
def test_binning_the_within_block_term_costs_little(reach):
    rng = np.random.default_rng(2)
    xy = rng.uniform(0, 300, (1000, 2))
    loadings = np.column_stack([np.ones(1000), xy[:, 0] / 100 + rng.normal(size=1000)])
    exact = loadings.T @ np.exp(-oracle.cdist(xy, xy) / reach) @ loadings
    assert_allclose(sandwich.correlated_meat(xy, loadings, reach), exact, rtol=0.04)


def test_the_ladder_of_bandwidths_and_the_stopping_rule():
    case, model = fitted("holdout")
    table, diagonal = model.estimate.scales, np.hypot(*np.ptp(case.problem.xy, axis=0))
    assert (model.options.kernel, model.options.decay) == ("exponential", 0.9)
    assert_allclose(table.bandwidth, diagonal / 3 * 0.9 ** np.arange(1, len(table.bandwidth) + 1))
    assert_allclose(table.knots, np.minimum(np.round(1.5 * (diagonal / table.bandwidth) ** 2), 2000))
    assert table.accepted[-6:].tolist() == [True] + [False] * 5
    assert ((np.diff(table.loss, prepend=model.estimate.glm_loss) < 0) == table.accepted).all()


def test_k_means_knots_lie_closer_to_the_sites_than_a_sample_does():
    rng = np.random.default_rng(3)
    xy = distinct_sites(rng.normal(size=(2000, 2))).xy

    def spread(centres):
        return (oracle.cdist(xy, centres).min(axis=1) ** 2).mean()

    assert spread(knots.place_knots(xy, 40, rng)) < 0.7 * spread(rng.choice(xy, 40, replace=False))
    assert len(np.unique(knots.place_knots(xy, 1500, rng), axis=0)) == 1500


def test_rows_at_one_site_stay_on_one_side_of_the_split():
    xy = np.repeat(ORIGIN + np.random.default_rng(4).uniform(0, 10_000, (100, 2)), 5, axis=0)
    held = np.isfinite(fit(simulate(xy=xy).problem, "holdout").estimate.oof_link).reshape(100, 5)
    assert held.all(axis=1).sum() == held.any(axis=1).sum() == 25


def test_the_field_is_centred_and_beta_is_the_glm_given_it():
    case, model = fitted("holdout")
    p, field = case.problem, model.estimate.field.evaluate(case.problem.xy, ())[0][0]
    assert abs(field.mean()) < 1e-12
    assert_allclose(
        model.estimate.beta, sm.GLM(p.y, p.design, sm.families.Poisson(), p.offset + field).fit().params, atol=1e-5
    )


def test_the_error_variance_is_calibrated_to_the_held_out_rows():
    xy = ORIGIN + np.random.default_rng(5).uniform(0, 10_000, (3000, 2))
    case = simulate("gaussian", xy=xy, sd=0)
    field = np.sin(xy[:, 0] / 130) * np.sin(xy[:, 1] / 130) + np.sin(xy[:, 0] / 400) + np.sin(xy[:, 1] / 900)
    estimate = fit(replace(case.problem, y=case.link + field), "holdout").estimate
    held = np.isfinite(estimate.oof_link)
    ratio = np.mean(estimate.oof_sd[held] ** 2) / np.mean((estimate.oof_link - case.link - field)[held] ** 2)
    assert 0.6 < ratio < 1.1  # without noise, all of the held-out error is the field's


def test_draws_have_the_exponential_correlation():
    case, model = fitted("holdout")
    reach = np.median(model.estimate.scales.bandwidth[model.estimate.scales.accepted])
    lags = np.array([0, 0.3, 1, 3])
    xy = ORIGIN + [1000, 5000] + np.outer(lags * reach, [1, 0])
    draws = np.hstack(list(engine.link_draws(model, case.problem, xy, np.zeros((4, 3)), batches=100)))
    assert_allclose(np.corrcoef(draws)[0], np.exp(-lags), atol=0.05)


def test_the_unit_of_a_gaussian_response_and_of_its_weights_does_not_matter():
    case, model = fitted("holdout", "gaussian", "identity")
    p = case.problem
    other = fit(replace(p, y=p.y * 1e6, offset=p.offset * 1e6, weights=p.weights * 50), "holdout").estimate
    assert_allclose(other.beta, model.estimate.beta * 1e6, rtol=1e-6)
    assert_allclose(other.cov, model.estimate.cov * 1e12, rtol=1e-4)
    assert_allclose(other.noise.dispersion, model.estimate.noise.dispersion * 50e12, rtol=1e-4)


def test_rare_categories_stay_in_the_training_set():
    case = simulate(n=400)
    p, rare = case.problem, np.flatnonzero(case.problem.y > 0)[:12]
    estimate = fit(replace(p, design=np.column_stack([p.design, np.eye(400)[:, rare]])), "holdout").estimate
    assert np.isnan(estimate.oof_link[rare]).all()
    assert estimate.scales.loss[-1] < 0.8 * estimate.glm_loss
