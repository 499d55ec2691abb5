"""A fit that starts from a pilot ends where one without would."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.spatial import KDTree

from cfgeo._core import engine
from cfgeo._core.crossfit import pilot, solver
from cfgeo._core.crossfit.settling import Settler
from cfgeo._core.crossfit.working import Posterior, QuasiLikelihood
from cfgeo._core.families import Noise, get_family
from cfgeo._core.predict import predict
from cfgeo._core.sites import distinct_sites
from cfgeo._core.threads import SERIAL
from cfgeo._core.types import CHANGING, TIME, TREND, Options, Problem, Request

N = 12_000


def simulated(family, stretch=1.0, extra=""):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10_000, (N, 2))
    terms, inputs = (), {}
    phase = rng.uniform(0, 2 * np.pi, 200)
    if extra == "time":
        xy = np.tile(xy[: N // 4], (4, 1))
        terms, inputs = (TREND, CHANGING), {TIME: np.repeat(np.arange(4.0), N // 4)}
        phase = phase + np.outer(inputs[TIME], rng.normal(0, 0.5, 200))
    link = 0.1 * np.cos(xy / [stretch, 1] @ rng.normal(0, 1 / 600, (2, 200)) + phase).sum(axis=1)
    if extra == "groups":
        terms, inputs = (Request("g", "groups"),), {"g": rng.permutation(N) % 3000}
        link += rng.normal(0, 0.5, 3000)[inputs["g"]]
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    link += design @ [0.2, 0.5]
    weights = rng.uniform(0.5, 5, N) if family == "gaussian" else np.ones(N)
    y = {
        "gaussian": rng.normal(link, weights**-0.5),
        "poisson": rng.poisson(np.exp(link)),
        "binomial": rng.random(N) < special.expit(link),
    }[family]
    return Problem(xy, design, y.astype(float), np.zeros(N), weights, get_family(family), terms, inputs), link


@pytest.fixture
def leads(monkeypatch):
    """Lets small fits have a pilot, and lists the pilots that they had."""
    found = []
    of = pilot.Lead.of
    monkeypatch.setattr(pilot, "LEAST_ROWS", 0)
    monkeypatch.setattr(solver, "_STEADY_ROWS", N)
    monkeypatch.setattr(pilot, "_ROWS", (N // 4, N // 4))  # still a third of the smallest real pilot
    monkeypatch.setattr(pilot.Lead, "of", lambda settled: found.append(of(settled)) or found[-1])
    return found


@pytest.mark.parametrize(
    "case",
    [
        ("gaussian",),
        ("poisson",),
        ("binomial",),
        ("poisson", 4.0),
        ("poisson", 1.0, "time"),
        ("poisson", 1.0, "groups"),
    ],
    ids=str,
)
def test_the_result_is_that_of_a_fit_without_one(case, leads, monkeypatch):
    problem, link = simulated(*case)
    led = engine.fit(problem, Options(threads=1))
    monkeypatch.undo()
    alone = engine.fit(problem, Options(threads=1))
    assert len(leads) == 1
    ours, theirs = (predict(fit, problem.xy, problem.design, None, inputs=problem.inputs) for fit in (led, alone))
    assert np.std(ours["link"] - link) < 1.02 * np.std(theirs["link"] - link)
    z, other_z = (np.std((out["link"] - link) / out["link_sd"]) for out in (ours, theirs))
    assert z == pytest.approx(other_z, rel=0.15)  # two fits that stop at different iterations differ that much
    assert led.estimate.beta[1] == pytest.approx(alone.estimate.beta[1], abs=0.25 * alone.estimate.se[1])


@pytest.mark.parametrize("stretch", [1.0, 4.0])
def test_two_threads_give_the_same_with_or_without_a_direction(stretch, leads):
    problem, _ = simulated("gaussian", stretch)
    one, two = (engine.fit(problem, Options(threads=count)).estimate for count in (1, 2))
    assert len(leads) == 2 and (one.field.scales.ladder.stretch is None) == (stretch == 1)
    np.testing.assert_array_equal(one.oof_link, two.oof_link)


@pytest.fixture
def counts(leads, monkeypatch):
    """Makes counts on 15 times the pilot's rows, as in a real fit, from a function of the sites and a rough field."""
    rows = 15 * N // 4

    def make(link_of, seed=0):
        rng = np.random.default_rng(seed)
        xy = rng.uniform(0, 10_000, (rows, 2))
        link = link_of(xy, 0.2 * np.cos(xy @ rng.normal(0, 1 / 100, (2, 50)) + rng.uniform(0, 7, 50)).sum(axis=1))
        y = rng.poisson(np.exp(link)).astype(float)
        return Problem(xy, np.ones((rows, 1)), y, np.zeros(rows), np.ones(rows), get_family("poisson")), link

    return make


def predicted(problem):
    return predict(engine.fit(problem, Options(threads=1)), problem.xy, problem.design, None)


@pytest.mark.parametrize("seed", range(3))
def test_rare_counts_add_up(seed, counts, leads):
    problem, _ = counts(lambda xy, field: field - 3.6, seed)
    assert predicted(problem)["pred"].sum() == pytest.approx(problem.y.sum(), rel=0.03)
    assert len(leads) == 1


def test_counts_in_the_thousands_are_fitted_where_the_pilot_saw_none(counts, leads):
    problem, link = counts(lambda xy, field: 3 * field)
    large = problem.y > 1000
    assert large.sum() > 20
    assert np.abs(predicted(problem)["link"] - link)[large].max() < 0.15  # five times the error of such a count
    assert len(leads) == 1


def test_a_pilot_that_missed_the_hot_spots_is_set_aside(counts, leads, monkeypatch):
    plain, _ = counts(lambda xy, field: 0 * field)
    seen = pilot.pilot_settler(Settler(plain, distinct_sites(plain.xy), None, Options(), SERIAL, None)).problem.xy
    unseen = KDTree(plain.xy[KDTree(seen).query(plain.xy)[0] > 500][:4])
    problem, _ = counts(lambda xy, field: 4 * np.exp(-((unseen.query(xy)[0] / 120) ** 2)))
    led = predicted(problem)["link"]
    monkeypatch.setattr(pilot, "LEAST_ROWS", np.inf)
    np.testing.assert_array_equal(led, predicted(problem)["link"])
    assert len(leads) == 1


def test_each_row_settles_fully_however_far_its_count_is_from_the_others():
    y = np.array([0.0, 3, 500, 1e6, 2])
    mean, variance = np.array([0.0, 0, 0, 0, 15]), np.full(5, 4.0)
    likelihood = QuasiLikelihood(get_family("poisson").with_nugget(0.0), Noise())
    centre, score, weight = likelihood.linearise_fully(y, np.ones(5), Posterior(mean, variance, mean, variance))
    left = (score + (mean - centre) / variance) / np.sqrt(weight + 1 / variance)  # the next Newton step, in SDs
    assert np.abs(left[y < 100]).max() < 0.2
    large = y > 100  # their working response is that step's end
    assert (np.abs(centre + score / weight - np.log(np.maximum(y, 1))) * np.sqrt(y))[large].max() < 0.2


def test_there_is_none_if_it_could_miss_a_category_or_the_events(leads):
    problem, _ = simulated("poisson")
    rare = np.arange(N)[:, None] == np.flatnonzero(problem.y)[:5]
    engine.fit(replace(problem, design=np.column_stack([problem.design, rare])), Options(threads=1))
    engine.fit(replace(problem, y=problem.y * (np.arange(N) < 500)), Options(threads=1))
    assert not leads


@pytest.mark.parametrize(("count", "patches"), [(256_000, 100), (6000, 32)])
def test_its_sites_are_whole_patches(count, patches):
    chosen = pilot._chosen_sites(count, 0.05, np.random.default_rng(0))
    assert chosen.mean() == pytest.approx(0.05, rel=0.05)
    assert (chosen & ~np.roll(chosen, 1)).sum() == patches
