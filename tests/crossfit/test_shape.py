"""A stretched field and regional variance, against known truth and exact linear algebra on the same model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg, ndimage, special

from cfgeo._core import engine
from cfgeo._core.crossfit.lattice.regions import Regions
from cfgeo._core.crossfit.lattice.stretch import MAX_RATIO, Stretch
from cfgeo._core.crossfit.simd.lanes import CHUNK
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.types import Options, Problem, Request
from tests.crossfit import oracle

N, NEW = 900, 200
BEARING = 60.0
PLAIN = {"anisotropy": False, "regional": False}
SHAPES = {"stretched": (4.0, 1.0), "regional": (1.0, 0.1), "both": (3.0, 0.1)}  # the ratio, and the SD in the west


def unstretch(ratio, bearing):
    """The symmetric matrix that shortens distances along a compass bearing, and keeps areas."""
    along = np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    return np.outer(along, along) / ratio**0.5 + (np.eye(2) - np.outer(along, along)) * ratio**0.5


def truth(xy, rng, ratio=1.0, calm=1.0, length=600.0, waves=1000):
    """A Matérn field as a sum of waves, times `calm` in the west, on a gentle slope."""
    frequency = rng.normal(size=(2, waves)) / np.sqrt(rng.chisquare(3, waves) / 3) / length
    phase = np.float32(xy @ unstretch(ratio, BEARING) @ frequency + rng.uniform(0, 2 * np.pi, waves))
    sd = calm + (1 - calm) * special.expit((xy[:, 0] - 5000) / 300)
    return xy[:, 1] / 10_000 + sd * np.cos(phase).sum(axis=1) / np.sqrt(waves / 2)


def rows(xy, y, family="gaussian"):
    return Problem(xy, np.ones((len(y), 1)), 1.0 * y, np.zeros(len(y)), np.ones(len(y)), get_family(family))


def fit(problem, **options):
    return engine.fit(problem, Options(**{"threads": 1} | options))


def at(model, xy, *columns, **more):
    return predict(model, xy, np.ones((len(xy), 1)), None, columns=columns or ["link", "link_sd"], **more)


@cache
def case(shape):
    rng = np.random.default_rng(len(shape))
    xy = rng.uniform(0, 10_000, (N + NEW, 2))
    link = truth(xy, rng, *SHAPES[shape])
    problem = rows(xy[:N], link[:N] + rng.normal(0, 0.35, N))
    return problem, fit(problem), xy, link


def level_covariances(model, xy):
    """From the reported ratio and bearing, and scipy's own spline."""
    scales = model.estimate.field.scales
    stretch = scales.ladder.stretch
    regions = scales.regions
    placed = (xy - stretch.centre) @ unstretch(stretch.ratio, stretch.bearing) if stretch else xy
    parts = scales.variance[:, None, None] * oracle.covariances(replace(scales.ladder, stretch=None), placed)
    if regions:
        position = np.clip((xy - regions.corner) / regions.spacing, 0, np.array(regions.log_variance.shape) - 1)
        log_variance = ndimage.map_coordinates(regions.log_variance, position.T, None, 2, "nearest", prefilter=False)
        parts[regions.first :] *= np.exp(np.add.outer(log_variance, log_variance) / 2)
    return parts


@cache
def covariances(shape):
    _, model, xy, _ = case(shape)
    return level_covariances(model, xy)


def unresolved(model, xy):
    field = model.estimate.field
    return field.unresolved_at(field.scales.multiplier(xy))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_shape_is_found_and_lowers_the_error(shape):
    problem, model, xy, link = case(shape)
    ratio, calm = SHAPES[shape]
    scales = model.estimate.field.scales
    assert (scales.ladder.stretch is None) == (ratio == 1)
    assert (scales.regions is None) == (calm == 1)
    if scales.ladder.stretch:
        assert scales.ladder.stretch.ratio == pytest.approx(ratio, rel=0.3)
        assert scales.ladder.stretch.bearing == pytest.approx(BEARING, abs=8)
    if scales.regions:
        west, east = scales.regions.multiplier(np.array([[2000.0, 5000], [8000, 5000]]))
        assert west < east / 3
    ours, plain = (np.mean((at(each, xy)["link"] - link) ** 2) for each in (model, fit(problem, **PLAIN)))
    assert ours < 0.9 * plain


@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_is_the_kriging_solution(shape):
    problem, model, xy, _ = case(shape)
    noise = 1 / model.estimate.working_weight
    _, _, link, variance = oracle.krige(covariances(shape).sum(axis=0), noise, np.ones((len(xy), 1)), problem.y)
    out = at(model, xy)
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.1
    ratio = np.sqrt((out["link_sd"] ** 2 - unresolved(model, xy)) / variance)
    for part in (xy[:, 0] < 4000, xy[:, 0] > 6000, slice(N, None)):
        assert 0.9 < np.median(ratio[part]) < 1.2
    assert np.quantile(ratio, 0.01) > 0.7 and np.quantile(ratio, 0.99) < 1.6


def test_out_of_fold_errors_are_those_of_exact_leave_one_out_or_a_little_more():
    problem, model, xy, _ = case("both")
    estimate = model.estimate
    precision = np.linalg.inv(covariances("both").sum(axis=0)[:N, :N] + np.diag(1 / estimate.working_weight))
    projector = precision - np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()
    exact = projector @ problem.y / np.diag(projector)
    assert 0.99 * np.mean(exact**2) < model.loss < 1.15 * np.mean(exact**2)
    ratio = (estimate.oof_sd**2 + estimate.noise.dispersion) * np.diag(projector)
    for part in (xy[:N, 0] < 4000, xy[:N, 0] > 6000):
        assert 0.95 < np.median(ratio[part]) < 1.3


def test_draws_have_the_exact_error_variance_of_a_total_in_each_region():
    problem, model, xy, _ = case("both")
    totals = np.hstack([np.zeros((2, N)), [xy[N:, 0] < 4000, xy[N:, 0] > 6000]])
    extend = np.vstack([np.eye(N, len(xy)), totals])
    covariance = extend @ covariances("both").sum(axis=0) @ extend.T
    design = extend.sum(axis=1, keepdims=True)
    variance = oracle.krige(covariance, 1 / model.estimate.working_weight, design, problem.y)[3][N:]
    draws = np.hstack(list(engine.link_draws(model, problem, xy[N:], np.ones((NEW, 1)), batches=30)))
    exact = np.sqrt(variance + totals @ unresolved(model, xy))
    np.testing.assert_allclose((totals[:, N:] @ draws).std(axis=1), exact, rtol=0.1)


def test_the_small_scales_have_their_exact_sd_in_each_region():
    _, model, xy, _ = case("both")
    parts = covariances("both")
    small = parts[model.estimate.scales.bandwidth < 1000].sum(axis=0)
    precision = np.linalg.inv(parts.sum(axis=0)[:N, :N] + np.diag(1 / model.estimate.working_weight))
    exact = np.diag(small) - ((small[:, :N] @ precision) * small[:, :N]).sum(axis=1) + unresolved(model, xy)
    ratio = at(model, xy, "small_scale_sd", breaks=[1000.0])["small_scale_sd"] / np.sqrt(exact)
    for part in (xy[:, 0] < 4000, xy[:, 0] > 6000):
        assert 0.85 < np.median(ratio[part]) < 1.25


def test_far_from_the_data_the_field_is_its_overall_prior():
    problem, model, _, _ = case("both")
    xy = np.array([[1e6, -1e6], [1e13, 1e13], [np.nan, 0]])
    out = at(model, xy, "field", "field_sd", "prior_share", "small_scale_sd")
    np.testing.assert_allclose(out["field_sd"] ** 2, [*[model.estimate.field.total_variance] * 2, np.nan], rtol=1e-5)
    np.testing.assert_allclose(out["prior_share"], [1, 1, np.nan], rtol=1e-5)
    np.testing.assert_array_equal(out["field"], [0, 0, np.nan])
    assert np.isfinite(next(engine.link_draws(model, problem, xy[:2], np.ones((2, 1))))).all()


def test_groups_and_a_varying_slope_beside_the_shape_are_the_kriging_solution():
    problem, _, xy, _ = case("both")
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    codes = rng.permutation(N) % 30
    y = problem.y + rng.normal(0, 0.5, 30)[codes] + 0.5 * x * np.sin(xy[:N, 1] / 1500)
    terms = (Request("g", "groups"), Request("x", "slope", (1,), "x"))
    problem = replace(problem, y=y, design=np.c_[problem.design, x], terms=terms, inputs={"g": codes, "x": x})
    model = fit(problem)
    groups, slope = model.estimate.terms
    assert model.estimate.field.scales.regions and model.estimate.field.scales.ladder.stretch
    assert slope.scales.ladder.stretch is None
    standard = (x - x.mean()) / x.std()
    covariance = level_covariances(model, xy[:N]).sum(axis=0) + groups.variance * np.equal.outer(codes, codes)
    of_slope = np.tensordot(slope.scales.variance, oracle.covariances(slope.scales.ladder, xy[:N]), 1)
    covariance += np.outer(standard, standard) * of_slope
    _, _, link, variance = oracle.krige(covariance, 1 / model.estimate.working_weight, problem.design, y)
    out = predict(model, xy[:N], problem.design, None, inputs=problem.inputs, columns=["link"])
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.15


def test_a_curve_beside_the_shape_is_the_kriging_solution():
    problem, _, xy, _ = case("both")
    x = np.random.default_rng(0).random((N, 1))
    basis = np.cos(np.pi * x * np.arange(1, 11)) / np.arange(1, 11) ** 2
    y = problem.y + np.cos(6 * x[:, 0])
    terms = (Request("x", "curve", tuple(range(1, 11))),)
    problem = replace(problem, y=y, design=np.c_[problem.design, basis], terms=terms)
    model = fit(problem)
    assert model.estimate.field.scales.regions and model.estimate.field.scales.ladder.stretch
    assert np.std(basis @ model.estimate.beta[1:] - np.cos(6 * x[:, 0])) < 0.08
    covariance = level_covariances(model, xy[:N]).sum(axis=0) + model.estimate.sizes[1].sd ** 2 * basis @ basis.T
    _, _, link, variance = oracle.krige(covariance, 1 / model.estimate.working_weight, problem.design[:, :1], y)
    out = predict(model, xy[:N], problem.design, None, columns=["link", "link_sd"])
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.15
    assert 0.85 < np.median(out["link_sd"] / np.sqrt(variance)) < 1.2


def test_site_effects_are_matched_in_the_true_coordinates():
    problem, _, xy, link = case("both")
    rng = np.random.default_rng(0)
    effect = rng.normal(0, 0.4, N)
    model = fit(rows(np.tile(problem.xy, (3, 1)), np.tile(link[:N] + effect, 3) + rng.normal(0, 0.3, 3 * N)))
    assert model.estimate.field.scales.ladder.stretch
    found = at(model, xy, "site_effect")["site_effect"]
    assert np.corrcoef(found[:N], effect)[0, 1] > 0.6
    assert not found[N:].any()


def test_counts_in_towns_have_honest_intervals():
    rng = np.random.default_rng(0)
    xy = oracle.towns(4000, rng, radius=150)
    link = 1 + truth(xy, rng, 3.0, 0.1, length=300.0)
    model = fit(rows(xy[:3000], rng.poisson(np.exp(link[:3000])), "poisson"))
    scales = model.estimate.field.scales
    assert scales.regions and scales.ladder.stretch and scales.ladder.towns
    out = at(model, xy[3000:])
    assert 0.92 < np.mean(np.abs(out["link"] - link[3000:]) < 1.96 * out["link_sd"]) < 0.99


def test_any_number_of_threads_finds_the_same_shape():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10_000, (3 * CHUNK + 1, 2))  # the least that is shared out
    problem = rows(xy, truth(xy, rng, 2.5, 0.5, waves=200) + rng.normal(0, 2, len(xy)))
    one, two = (fit(problem, threads=threads, decay=0.3) for threads in (1, 2))  # few levels, for speed
    assert one.estimate.field.scales.regions and one.estimate.field.scales.ladder.stretch
    np.testing.assert_array_equal(one.estimate.oof_link, two.estimate.oof_link)


@pytest.mark.parametrize(
    "trap", ["none", "few sites", "line", "transects", "towns", "0/1", "heavy tails", "regional noise", "outlier"]
)
def test_a_plain_field_is_left_exactly_as_it_was(trap):
    rng = np.random.default_rng(len(trap))
    xy = oracle.towns(N, rng) if trap == "towns" else rng.uniform(0, 10_000, (12 if trap == "few sites" else N, 2))
    xy[:, 1] = {"line": 0 * xy[:, 0], "transects": np.round(xy[:, 1], -3)}.get(trap, xy[:, 1])
    link = truth(xy, rng)
    noise = rng.standard_t(2.5, N) if trap == "heavy tails" else rng.normal(size=len(xy))
    noise *= np.where(xy[:, 0] < 5000, 0.2, 1.0) if trap == "regional noise" else 0.4
    noise[0] += 30 * (trap == "outlier")
    problem = rows(xy, rng.random(N) < special.expit(link), "binomial") if trap == "0/1" else rows(xy, link + noise)
    ours, plain = (at(fit(problem, **options), xy) for options in ({}, PLAIN))
    np.testing.assert_array_equal(ours["link"], plain["link"])
    np.testing.assert_array_equal(ours["link_sd"], plain["link_sd"])


def test_two_stretches_make_one():
    first = Stretch(np.zeros(2), np.array([0.5, -0.3]))
    second = Stretch(np.zeros(2), np.array([0.2, 0.9]))
    lags = np.random.default_rng(0).normal(size=(5, 2))
    both = first.then(second.log_ratio)
    np.testing.assert_allclose(
        *(linalg.norm(xy, axis=1) for xy in (both.forward(lags), second.forward(first.forward(lags))))
    )
    np.testing.assert_allclose(both.backward(both.forward(lags)), lags)
    assert both.then(9 * both.log_ratio).ratio == pytest.approx(MAX_RATIO)


def test_a_shape_that_no_fit_could_give_is_refused():
    scales = case("both")[1].estimate.field.scales
    with pytest.raises(ValueError, match="stretched too far"):
        Stretch.from_state(scales.ladder.stretch.to_state() | {"log_ratio": np.array([9.0, 0])})
    for wrong in (np.zeros((0, 3)), np.full((2, 2), 1e3)):
        with pytest.raises(ValueError, match="out of range"):
            Regions.from_state(scales.regions.to_state() | {"log_variance": wrong})
