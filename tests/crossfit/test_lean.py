"""What very large fits do to save memory, on data small enough to check."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from cfgeo._core import engine
from cfgeo._core.crossfit import lean
from cfgeo._core.crossfit.lattice import layout
from cfgeo._core.crossfit.lattice.levels import Levels
from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.rows import LEAVE_OUT, Rows
from cfgeo._core.crossfit.simd import algebra, lanes
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import Options, Problem, Request
from tests.crossfit import oracle, test_solution


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(lean, "LEAST_ROWS", 0)


def simulated(family="poisson", design="even", count=6000):
    rng = np.random.default_rng(0)
    xy = oracle.towns(count, rng, 100) if "towns" in design else rng.uniform(0, 10_000, (count, 2))
    if "repeated" in design:
        xy = xy[rng.integers(0, count // 5, count)]
    waves = xy / [4 if design == "stretched" else 1, 1] @ rng.normal(0, 1 / 400, (2, 200))
    field = 0.1 * np.cos(waves + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1)
    field *= {"no field": 0, "regions": np.exp(xy[:, 0] / 3000 - 2.5)}.get(design, 1)
    columns = np.column_stack([np.ones(count), rng.normal(size=count)])
    link = field + columns @ [0.2, 0.5]
    y = {
        "gaussian": rng.normal(link, 0.5),
        "poisson": rng.poisson(np.exp(link)),
        "binomial": rng.random(count) < special.expit(link),
    }[family]
    return Problem(xy, columns, y.astype(float), np.zeros(count), np.ones(count), get_family(family)), link


def test_narrow_lanes_are_the_first_of_the_full():
    rng = np.random.default_rng(0)
    xy, full = oracle.laid_out(oracle.towns(900, rng))
    half = Levels(full.ladder, xy, Rows(full.rows.fold, SERIAL, lanes.NARROW))
    start = rng.normal(size=(len(xy), lanes.LANES)).astype(np.float32)
    results = []
    for levels in (full, half):
        values = levels.rows.zeros()
        values[:] = start[:, : levels.rows.width]
        every = range(len(levels.levels))
        levels.transfer(values, gather=Move(every, mask=LEAVE_OUT))
        levels.transfer(values, Move(every))
        results.append(values)
    np.testing.assert_allclose(results[1], results[0][:, : lanes.NARROW], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("width", [lanes.NARROW, lanes.LANES])
def test_idle_lanes_have_no_products(width):
    left, right = np.random.default_rng(0).normal(size=(2, 50, width)).astype(np.float32)
    out = np.full((1, lanes.LANES, lanes.LANES), np.nan, np.float32)
    algebra.gram(0, 50, left, right, out)
    np.testing.assert_allclose(out[0], np.pad(left.T @ right, (0, lanes.LANES - width)), atol=1e-4)


@pytest.mark.parametrize("columns", [3, 11])
def test_the_fit_is_the_kriging_solution(columns, narrow):
    problem, model, xy, design, covariances = test_solution.case.__wrapped__(columns)
    assert lean.is_lean(problem)
    beta, cov, link, variance = test_solution.exact(problem, model, design, covariances)
    se = np.sqrt(np.diag(cov))
    assert np.sqrt(np.mean((predict(model, xy, design, None)["link"] - link) ** 2 / variance)) < 0.1
    assert np.abs((model.estimate.beta - beta) / se)[1:].max() < 0.1
    np.testing.assert_allclose(np.sqrt(np.diag(model.estimate.cov))[1:], se[1:], rtol=0.05)


@pytest.mark.parametrize(
    "case",
    [
        ("poisson", "even"),
        ("binomial", "towns"),
        ("poisson", "repeated towns"),
        ("gaussian", "stretched"),
        ("gaussian", "regions"),
        ("poisson", "no field"),
    ],
    ids=str,
)
def test_it_is_as_good_as_the_full_fit(case, monkeypatch):
    monkeypatch.setattr(layout, "_FREE_KNOTS", 0)  # as in a large fit, lone sites get private slots
    problem, link = simulated(*case)
    full = engine.fit(problem, Options(threads=1))
    monkeypatch.setattr(lean, "LEAST_ROWS", 0)
    half = engine.fit(problem, Options(threads=1))
    ours, theirs = (predict(fit, problem.xy, problem.design, None) for fit in (half, full))
    assert np.std(ours["link"] - link) < np.std(theirs["link"] - link) + 0.03 * theirs["link_sd"].mean()
    assert ours["link_sd"].mean() == pytest.approx(theirs["link_sd"].mean(), rel=0.1)
    assert half.estimate.se[1] == pytest.approx(full.estimate.se[1], rel=0.02)
    scales = half.estimate.field.scales
    assert scales.ladder.stretch is not None or case[1] != "stretched"
    assert scales.regions is not None or case[1] != "regions"
    if case[1] != "no field":  # four folds see less than seven, but never their own rows
        misses = [np.std(fit.estimate.oof_link - link) for fit in (half, full)]
        assert 0.98 < misses[0] / misses[1] < 1.2


def test_threads_change_nothing(narrow):
    problem, _ = simulated("gaussian", count=40_000)
    one, two = (engine.fit(problem, Options(threads=count)).estimate for count in (1, 2))
    np.testing.assert_array_equal(one.oof_link, two.oof_link)
    np.testing.assert_array_equal(one.field.scales.values, two.field.scales.values)


def test_many_columns_or_other_terms_keep_all_the_lanes(narrow):
    problem, _ = simulated(count=20)
    assert lean.lanes_for(problem) == lanes.NARROW
    assert lean.lanes_for(replace(problem, design=np.ones((20, 12)))) == lanes.LANES
    assert lean.lanes_for(replace(problem, terms=(Request("g", "groups"),))) == lanes.LANES


def test_rows_that_are_looked_up_are_those_of_a_copy(narrow):
    problem, _ = simulated(count=20)
    order = np.random.default_rng(0).permutation(20)
    ours, copy = lean.reordered(problem, order), problem.take(order)
    for name in ("xy", "design", "y"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(copy, name))
        np.testing.assert_array_equal(getattr(ours.take(slice(3, 9)), name), getattr(copy, name)[3:9])
