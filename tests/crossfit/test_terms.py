"""Terms beside the field, against exact linear algebra on the same model."""

from functools import cache

import numpy as np
import pytest

from cfgeo._core import engine
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.types import Options, Problem, Request, take_rows
from cfgeo.errors import InputError
from tests.crossfit import oracle

N, NEW = 900, 300


@cache
def case(groupings):
    """Gaussian rows in crossed groups. Some of the new rows are in groups of their own."""
    rng = np.random.default_rng(groupings)
    xy = rng.uniform(0, 10_000, (N + NEW, 2))
    design = np.column_stack([np.ones(len(xy)), rng.normal(size=len(xy))])
    sizes = {f"g{k}": 40 + 3 * k for k in range(groupings)}
    inputs = {
        name: np.append(rng.permutation(N) % size, rng.integers(0, size + 5, NEW)) for name, size in sizes.items()
    }
    effects = sum(rng.normal(0, 0.7 / groupings**0.5, 200)[codes] for codes in inputs.values())
    y = design.sum(axis=1) + np.sin(xy[:, 0] / 900) * np.cos(xy[:, 1] / 1300) + effects + rng.normal(0, 0.4, len(xy))
    terms = tuple(Request(name, "groups") for name in inputs)
    whole = Problem(xy, design, y, np.zeros(len(y)), np.ones(len(y)), get_family("gaussian"), terms, inputs)
    problem = whole.take(slice(N))
    return whole, problem, engine.fit(problem, Options(threads=1))


def covariances(whole, estimate):
    """Of the field, and of each other term."""
    scales = estimate.field.scales
    field = np.tensordot(scales.variance, oracle.covariances(scales.ladder, whole.xy), 1)
    return [field, *(t.variance * np.equal.outer(*[whole.inputs[t.name]] * 2) for t in estimate.terms)]


@pytest.mark.parametrize("groupings", [1, 2, 14], ids=["one", "two", "more variances than lanes"])
def test_the_fit_is_the_kriging_solution_at_the_restricted_likelihood_maximum(groupings):
    whole, problem, model = case(groupings)
    parts = covariances(whole, model.estimate)
    noise = 1 / model.estimate.working_weight
    beta, cov, link, variance = oracle.krige(sum(parts), noise, whole.design, problem.y)
    out = predict(model, whole.xy, whole.design, None, inputs=whole.inputs)
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.15
    assert np.sqrt(model.estimate.cov[1, 1]) == pytest.approx(np.sqrt(cov[1, 1]), rel=0.05)
    assert 0.85 < np.median(out["link_sd"] / np.sqrt(variance)) < 1.2

    precision = np.linalg.inv(sum(parts)[:N, :N] + np.diag(noise))
    solved = precision @ problem.design
    projector = precision - solved @ cov @ solved.T
    dual = projector @ problem.y
    for part in parts[1:]:  # the field has a prior too, and a test of its own
        product = projector @ part[:N, :N]
        score = dual @ part[:N, :N] @ dual - np.trace(product)
        assert abs(score) < np.sqrt(2 * np.sum(product * product.T))  # within a standard error of the maximum


def test_draws_have_the_exact_error_covariance_of_a_total():
    whole, problem, model = case(2)
    total = np.append(np.zeros(N), whole.inputs["g0"][N:] > 37)
    extend = np.vstack([np.eye(N, N + NEW), total])
    covariance = extend @ sum(covariances(whole, model.estimate)) @ extend.T
    variance = oracle.krige(covariance, 1 / model.estimate.working_weight, extend @ whole.design, problem.y)[3]
    new = whole.take(slice(N, None))
    draws = np.hstack(list(engine.link_draws(model, problem, new.xy, new.design, inputs=new.inputs, batches=40)))
    assert (total[N:] @ draws).std() == pytest.approx(np.sqrt(variance[-1]), rel=0.1)


def test_the_terms_come_back_from_their_state():
    whole, _, model = case(2)
    inputs = take_rows(whole.inputs, slice(N, None))
    ours, theirs = (
        predict(fit, whole.xy[N:], whole.design[N:], None, inputs=inputs)
        for fit in (model, engine.Fit.from_state(model.to_state()))
    )
    np.testing.assert_equal(ours, theirs)


def test_the_published_method_refuses_other_terms():
    with pytest.raises(InputError, match="term g0 is not part.*crossfit"):
        engine.fit(case(1)[1], Options("holdout"))
