"""The iterative fit, its variances and its folds, against exact linear algebra on the same model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import optimize

from cfgeo._core import engine
from cfgeo._core.crossfit.covariance import ErrorCovariance
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Options, Problem
from tests.crossfit import oracle

N, NEW = 700, 300


def fit(problem, **options):
    return engine.fit(problem, Options(threads=1, **options))


@cache
def case(terms=3, noise=0.5, **options):
    """Gaussian rows in towns, with a smooth covariate and rough ones; the last sites are new."""
    rng = np.random.default_rng(terms)
    xy = np.vstack([oracle.towns(N, rng), rng.uniform(-1000, 11_000, (NEW, 2))])
    design = np.column_stack([np.ones(len(xy)), np.sin(xy[:, 0] / 2500), rng.normal(size=(len(xy), terms - 2))])
    distance = np.linalg.norm(xy[:N, None] - xy[:N], axis=2) / 600
    field = np.linalg.cholesky((1 + distance) * np.exp(-distance) + 1e-9 * np.eye(N)) @ rng.normal(size=N)
    y = design[:N].sum(axis=1) + field + noise * rng.normal(size=N)
    problem = Problem(xy[:N], design[:N], y, np.zeros(N), np.ones(N), get_family("gaussian"))
    model = fit(problem, **options)
    return problem, model, xy, design, oracle.covariances(model.estimate.field.scales.ladder, xy)


def exact(problem, model, design, covariances):
    estimate = model.estimate
    covariance = np.tensordot(estimate.field.scales.variance, covariances, 1)
    return oracle.krige(covariance, 1 / estimate.working_weight, design, problem.y)


@pytest.mark.parametrize(
    "settings", [{}, {"terms": 20}, {"noise": 0.1}, {"kernel": "exponential"}, {"decay": 0.75}], ids=str
)
def test_the_fit_is_the_kriging_solution(settings):
    problem, model, xy, design, covariances = case(**settings)
    beta, cov, link, variance = exact(problem, model, design, covariances)
    out, se = predict(model, xy, design, None, columns=["link", "link_sd"]), np.sqrt(np.diag(cov))
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.1
    assert np.abs((model.estimate.beta - beta) / se)[1:].max() < 0.1
    np.testing.assert_allclose(np.sqrt(np.diag(model.estimate.cov))[1:], se[1:], rtol=0.05)
    ratio = np.sqrt((out["link_sd"] ** 2 - model.estimate.field.unresolved) / variance)
    for rows in (slice(N), slice(N, None)):
        assert 0.9 < np.median(ratio[rows]) < 1.2
    assert np.quantile(ratio, 0.01) > 0.7 and np.quantile(ratio, 0.99) < 1.6


def test_the_variances_are_close_to_the_restricted_likelihood_maximum():
    problem, model, _, _, covariances = case()
    terms = np.concatenate([covariances[:, :N, :N], np.eye(N)[None]])

    def loss(log_variance):
        total = np.tensordot(np.exp(log_variance), terms, 1)
        precision = np.linalg.inv(total)
        solved = precision @ problem.design
        information = problem.design.T @ solved
        projector = precision - solved @ np.linalg.solve(information, solved.T)
        dual = projector @ problem.y
        value = np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1] + dual @ problem.y
        return value / 2, np.exp(log_variance) * np.tensordot(terms, projector - np.outer(dual, dual), 2) / 2

    ours = np.log(np.append(model.estimate.field.scales.variance, 1 / model.estimate.working_weight[0]))
    best = optimize.minimize(loss, ours, jac=True, method="L-BFGS-B", options={"maxiter": 25})
    assert loss(ours)[0] - best.fun < len(ours) / 2  # what free variances gain by chance alone
    assert loss(ours + 1)[0] - best.fun > 50


def test_draws_have_the_exact_error_covariance_of_a_total():
    problem, model, xy, design, covariances = case()
    estimate = model.estimate
    total = np.append(np.zeros(N), xy[N:, 0] < 5000)
    covariance = np.tensordot(estimate.field.scales.variance, covariances, 1)
    extend = np.vstack([np.eye(N, len(xy)), total])
    variance = oracle.krige(extend @ covariance @ extend.T, 1 / estimate.working_weight, extend @ design, problem.y)[3]
    draws = np.hstack(list(engine.link_draws(model, problem, xy[N:], design[N:], batches=40)))
    assert (total[N:] @ draws).std() == pytest.approx(np.sqrt(variance[-1]), rel=0.1)


@pytest.mark.parametrize("rows", [slice(N), slice(N, None)], ids=["training rows", "new sites"])
def test_one_solve_gives_the_exact_error_variances_of_sixteen_totals(rows):
    problem, model, xy, design, covariances = case()
    estimate = model.estimate
    totals = np.zeros((16, len(xy)))
    totals[:, rows] = xy[rows, 0] < np.quantile(xy[rows, 0], np.linspace(0.02, 1, 16))[:, None]
    covariance = np.tensordot(estimate.field.scales.variance, covariances, 1)
    extend = np.vstack([np.eye(N, len(xy)), totals])
    variance = oracle.krige(extend @ covariance @ extend.T, 1 / estimate.working_weight, extend @ design, problem.y)[3]
    exact = variance[N:] + estimate.field.unresolved * totals.sum(axis=1)
    weights = totals[:, rows].T.astype(np.float32)
    image = ErrorCovariance(estimate, problem, xy[rows], design[rows], {}, SERIAL).times(weights, 0.001 * exact)
    assert (weights * image).sum(axis=0) == pytest.approx(exact, rel=0.01)


def test_an_out_of_fold_prediction_does_not_see_its_own_row():
    problem, model, xy, design, _ = case()
    rows = np.random.default_rng(0).choice(N, 12, replace=False)
    y = problem.y.copy()
    y[rows] += 1.0
    moved = fit(replace(problem, y=y))
    inside = [predict(each, xy[rows], design[rows], None)["link"] for each in (model, moved)]
    assert np.mean(inside[1] - inside[0]) > 0.12
    assert abs(np.mean((moved.estimate.oof_link - model.estimate.oof_link)[rows])) < 0.04


def test_the_validated_loss_is_that_of_exact_leave_one_out_or_a_little_more():
    problem, model, _, _, covariances = case()
    total = np.tensordot(model.estimate.field.scales.variance, covariances[:, :N, :N], 1)
    precision = np.linalg.inv(total + np.diag(1 / model.estimate.working_weight))
    solved = precision @ problem.design
    projector = precision - solved @ np.linalg.solve(problem.design.T @ solved, solved.T)
    left_out = np.mean((projector @ problem.y / np.diag(projector)) ** 2)
    assert 0.99 * left_out < model.loss < 1.12 * left_out
    assert model.loss == pytest.approx(np.mean((problem.y - model.estimate.oof_link) ** 2))


def test_the_unit_and_the_level_of_a_response_do_not_matter():
    problem, model, xy, design, _ = case()
    out, other = (predict(m, xy, design, None) for m in (model, fit(replace(problem, y=1e7 + 1e-3 * problem.y))))
    np.testing.assert_allclose((other["link"] - 1e7) * 1e3, out["link"], atol=2e-3)
    np.testing.assert_allclose(other["link_sd"] * 1e3, out["link_sd"], rtol=2e-3)


def test_each_scale_is_centred_over_the_rows():
    problem, model, *_ = case()
    components = model.estimate.field.evaluate(problem.xy, (3000, 700))[0]
    assert (components.std(axis=1) > 0.05).all()
    np.testing.assert_allclose(components.mean(axis=1), 0, atol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_a_smooth_surface_with_next_to_no_noise_is_reproduced(name):
    rng = np.random.default_rng(5)
    xy = rng.uniform(0, 10_000, (3500, 2))
    design = np.column_stack([np.ones(len(xy)), xy[:, 0], rng.normal(size=len(xy))])
    link = 15 + 2 * np.sin(xy[:, 0] / 900) * np.cos(xy[:, 1] / 1300) + 0.5 * design[:, 2]
    y = link if name == "gaussian" else rng.poisson(np.exp(link)).astype(float)
    model = fit(Problem(xy, design, y, np.zeros(len(y)), np.ones(len(y)), get_family(name)).take(slice(3000)))
    assert (predict(model, xy, design, None)["link"] - link)[3000:].std() < 0.01
