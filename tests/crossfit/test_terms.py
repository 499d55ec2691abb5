"""Terms beside the field, alone and in pairs, against exact linear algebra on the same model."""

from functools import cache

import numpy as np
import pytest

from cfgeo._core import engine
from cfgeo._core.crossfit import solver
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.types import Options, Problem, Request, slope_input, take_rows
from cfgeo.errors import InputError
from tests.crossfit import oracle

N, NEW = 700, 200
MODELS = [
    ("groups",),
    ("districts",),
    ("random slopes",),
    ("curve",),
    ("slope",),
    ("smooth slope",),
    ("groups", "subgroups"),
    ("groups", "random slopes"),
    ("groups", "curve"),
    ("groups", "slope"),
    ("curve", "slope"),
    ("districts", "smooth slope"),
    tuple(f"groups {k}" for k in range(12)),  # more variances than lanes
]


@cache
def case(*names):
    """Gaussian rows with those terms. Some of the new rows are in groups of their own."""
    rng = np.random.default_rng(len("".join(names)))
    count = N + NEW
    xy = rng.uniform(0, 10_000, (count, 2))
    columns, terms, inputs = [np.ones(count), rng.normal(size=count)], [], {}
    link = sum(columns) + np.sin(xy[:, 0] / 900) * np.cos(xy[:, 1] / 1300)
    for name in names:
        if name == "curve":
            basis = np.cos(np.pi * rng.random((count, 1)) * np.arange(1, 11)) / np.arange(1, 11) ** 2
            terms.append(Request(name, "curve", tuple(range(len(columns), len(columns) + 10))))
            columns += list(basis.T)
            link = link + basis @ rng.normal(size=10)
        elif name.endswith("slope"):
            x = 5 + (np.cos(xy.sum(axis=1) / 1700) + 0.3 * rng.normal(size=count) if "smooth" in name else columns[1])
            terms.append(Request(name, "slope", (len(columns) if "smooth" in name else 1,), "x"))
            columns += [x] * ("smooth" in name)
            inputs[name] = x
            link = link + 0.5 * (x - 5) * np.sin(xy[:, 1] / 1500)
        else:
            codes = np.append(rng.permutation(N) % 40, rng.integers(0, 45, NEW))
            if name == "districts":
                codes = (xy // 2000).astype(int) @ [1, 5]
            if name == "subgroups":
                codes = 3 * inputs["groups"] + rng.integers(0, 3, count)
            terms.append(Request(name, "groups"))
            inputs[name] = codes
            x = 1.0
            if name == "random slopes":
                x = inputs[slope_input(name)] = 30 * columns[1]
            link = link + rng.normal(0, 0.6 / len(names) ** 0.5, 200)[codes] * x / np.sqrt(np.mean(np.square(x)))
    y = link + rng.normal(0, 0.4, count)
    arrays = (xy, np.column_stack(columns), y, np.zeros(count), np.ones(count))
    whole = Problem(*arrays, get_family("gaussian"), tuple(terms), inputs)
    problem = whole.take(slice(N))
    return whole, problem, engine.fit(problem, Options(threads=1))


def of_scales(scales, xy):
    return np.tensordot(scales.variance, oracle.covariances(scales.ladder, xy), 1)


def covariances(whole, estimate):
    """Of the field, and of each other term."""
    fitted = {term.name: term for term in estimate.terms}
    parts = [of_scales(estimate.field.scales, whole.xy)]
    for request, size in zip(whole.terms, estimate.sizes[1:], strict=True):
        values = whole.inputs.get(request.name)
        if request.kind == "curve":
            parts.append(size.sd**2 * whole.design[:, request.columns] @ whole.design[:, request.columns].T)
        elif request.kind == "slope":
            x = (values - values[:N].mean()) / values[:N].std()
            parts.append(np.outer(x, x) * of_scales(fitted[request.name].scales, whole.xy))
        else:
            x = whole.inputs.get(slope_input(request.name), np.ones(len(values)))
            parts.append(size.sd**2 * np.outer(x, x) * np.equal.outer(values, values))
    return parts


@pytest.mark.parametrize("names", MODELS, ids=lambda names: ", ".join(names[:2]))
def test_the_fit_is_the_kriging_solution_at_the_restricted_likelihood_maximum(names):
    whole, problem, model = case(*names)
    parts = covariances(whole, model.estimate)
    noise = 1 / model.estimate.working_weight
    design = whole.design[:, whole.fixed]
    _, cov, link, variance = oracle.krige(sum(parts), noise, design, problem.y)
    out = predict(model, whole.xy, whole.design, None, inputs=whole.inputs)
    assert model.converged
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.15
    assert np.sqrt(model.estimate.cov[1, 1]) == pytest.approx(np.sqrt(cov[1, 1]), rel=0.05)
    ratio = out["link_sd"] / np.sqrt(variance)
    assert 0.85 < np.median(ratio[:N]) < 1.2
    if len(names) <= 2:  # the error variances of many terms that share few rows do not add up
        assert 0.85 < np.median(ratio[N:]) < 1.2

    precision = np.linalg.inv(sum(parts)[:N, :N] + np.diag(noise))
    solved = precision @ design[:N]
    projector = precision - solved @ cov @ solved.T
    dual = projector @ problem.y
    for part, size in list(zip(parts, model.estimate.sizes, strict=True))[1:]:  # the field has a test of its own
        product = projector @ part[:N, :N]
        score = dual @ part[:N, :N] @ dual - np.trace(product)
        assert abs(score) < 1.5 * np.sqrt(2 * np.sum(product * product.T))  # standard errors from the maximum
        assert size.edf == pytest.approx(np.trace(product), rel=0.15, abs=2)


@pytest.mark.parametrize("names", [("groups", "random slopes"), ("curve", "slope")], ids=", ".join)
def test_draws_have_the_exact_error_covariance_of_a_total(names):
    whole, problem, model = case(*names)
    total = np.append(np.zeros(N), whole.design[N:, 1] + whole.design[N:, -1] > 1)
    extend = np.vstack([np.eye(N, N + NEW), total])
    covariance = extend @ sum(covariances(whole, model.estimate)) @ extend.T
    design = extend @ whole.design[:, whole.fixed]
    variance = oracle.krige(covariance, 1 / model.estimate.working_weight, design, problem.y)[3]
    new = whole.take(slice(N, None))
    draws = np.hstack(list(engine.link_draws(model, problem, new.xy, new.design, inputs=new.inputs, batches=40)))
    assert (total[N:] @ draws).std() == pytest.approx(np.sqrt(variance[-1]), rel=0.1)


def test_a_slopes_map_has_the_exact_value_and_about_the_exact_sd():
    whole, problem, model = case("slope")
    term = model.estimate.terms[0]
    field, slope = covariances(whole, model.estimate)
    x = (whole.inputs["slope"] - term.mean) / term.sd
    of_slope = of_scales(term.scales, whole.xy)
    covariance = field + slope
    covariance[N:, :N] = of_slope[N:, :N] * x[:N] / term.sd
    covariance[N:, N:] = of_slope[N:, N:] / term.sd**2
    design = np.vstack([whole.design[:N], np.tile([0, 1], (NEW, 1))])
    _, _, value, variance = oracle.krige(covariance, 1 / model.estimate.working_weight, design, problem.y)
    out = predict(model, whole.xy[N:], None, None, columns=["coef_x", "coef_x_sd"])
    assert np.sqrt(np.mean((out["coef_x"] - value[N:]) ** 2 / variance[N:])) < 0.15
    assert 0.85 < np.median(out["coef_x_sd"] / np.sqrt(variance[N:])) < 1.25


@pytest.mark.parametrize("names", [("groups", "random slopes"), ("curve", "slope")], ids=", ".join)
def test_the_terms_come_back_from_their_state(names):
    whole, _, model = case(*names)
    inputs = take_rows(whole.inputs, slice(N, None))
    ours, theirs = (
        predict(fit, whole.xy[N:], whole.design[N:], None, inputs=inputs)
        for fit in (model, engine.Fit.from_state(model.to_state()))
    )
    np.testing.assert_equal(ours, theirs)


def test_the_published_method_refuses_other_terms():
    with pytest.raises(InputError, match="term groups is not part.*crossfit"):
        engine.fit(case("groups")[1], Options("holdout"))


@pytest.mark.parametrize("term", ["groups", "slope"])
def test_the_solver_needs_few_steps_where_crossed_terms_dwarf_the_noise(term, monkeypatch):
    """Unless the terms' stages take turns, many small groups or a smooth covariate need far more."""
    monkeypatch.setattr(solver, "MAX_STEPS", 80)
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10_000, (3000, 2))
    x = np.cos(xy.sum(axis=1) / 1700)
    codes = rng.permutation(3000) % 750
    effect = rng.normal(size=750)[codes] if term == "groups" else x * np.sin(xy[:, 1] / 1500)
    y = 2 * np.sin(xy[:, 0] / 900) * np.cos(xy[:, 1] / 1300) + effect + rng.normal(0, 0.2, 3000)
    request, values = (Request(term, term), codes) if term == "groups" else (Request(term, term, (1,), "x"), x)
    arrays = (xy, np.vander(x, 2, increasing=True), y, np.zeros(3000), np.ones(3000))
    assert engine.fit(
        Problem(*arrays, get_family("gaussian"), (request,), {term: values}), Options(threads=1)
    ).converged
