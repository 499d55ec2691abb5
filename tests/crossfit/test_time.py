"""The trend and the changing field, against exact linear algebra on the same model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial import distance

from cfgeo._core import engine
from cfgeo._core.crossfit.terms import changing as changing_module
from cfgeo._core.families import get_family
from cfgeo._core.predict import predict
from cfgeo._core.types import CHANGING, SITE, TIME, TREND, Options, Problem
from tests.crossfit import oracle


def panel(rng, sites, periods):
    site, time = np.indices((sites, periods)).reshape(2, -1)
    return rng.uniform(0, 10_000, (sites, 2))[site], time.astype(float), site


def surveys(rng):
    return rng.uniform(0, 10_000, (900, 2)), rng.choice([0.0, 1, 2, 5, 6, 9], 900), np.arange(900) % 4 == 0


def own_times(rng):
    return rng.uniform(0, 10_000, (900, 2)), rng.uniform(0, 10, 900), np.arange(900) % 4 == 0


def gaps(rng):
    xy, time, _ = panel(rng, 90, 10)
    return xy, time, rng.random(900) < 0.25


def new_stations(rng):
    xy, time, site = panel(rng, 50, 18)
    return xy, time, site % 4 == 0


def forecast(rng):
    xy, time, _ = panel(rng, 90, 10)
    return xy, time, time >= 8


def between(rng):
    xy, time, _ = panel(rng, 100, 9)
    return xy, time, np.isin(time, (3, 6))


def two_periods(rng):
    xy, time, _ = panel(rng, 450, 2)
    return xy, time, rng.random(900) < 0.25


def long_series(rng):
    xy, time, _ = panel(rng, 12, 75)
    return xy, time, rng.random(900) < 0.25


DESIGNS = [surveys, own_times, gaps, new_stations, forecast, between, two_periods, long_series]


def matern(xy, length):
    lag = 3**0.5 * distance.cdist(xy, xy) / length
    return (1 + lag) * np.exp(-lag)


def fading(time, memory):
    return np.exp(-np.abs(np.subtract.outer(time, time)) / memory)


def simulated(design, seed=0, changing=0.6, memory=3.0, family="gaussian", noise=0.5):
    """All rows, with the unseen ones last; their true link; and the number that are seen."""
    rng = np.random.default_rng(seed)
    xy, time, unseen = design(rng)
    order = np.argsort(unseen, kind="stable")
    xy, time = xy[order], time[order]
    count = len(time)
    covariance = 0.4 * matern(xy, 2000) + changing * (matern(xy, 1500) + 0.3) * fading(time, memory)
    columns = np.column_stack([np.ones(count), rng.normal(size=count)])
    link = columns @ [0.5, 0.5] + linalg.cholesky(covariance + 1e-8 * np.eye(count), lower=True) @ rng.normal(
        size=count
    )
    y = {
        "gaussian": lambda: rng.normal(link, noise),
        "poisson": lambda: rng.poisson(np.exp(link)),
        "binomial": lambda: rng.random(count) < 1 / (1 + np.exp(-link)),
    }[family]().astype(float)
    arrays = (xy, columns, y, np.zeros(count), np.ones(count))
    return Problem(*arrays, get_family(family), (TREND, CHANGING), {TIME: time}), link, int((~unseen).sum())


@cache
def case(design, options=Options(threads=1), **settings):  # noqa: B008
    whole, link, seen = simulated(design, **settings)
    problem = whole.take(slice(seen))
    return whole, problem, engine.fit(problem, options), link


def term(model, name):
    return next(own for own in model.estimate.terms if own.name == name)


def covariance(whole, model):
    """The fitted model's, at all rows."""
    estimate = model.estimate
    time = whole.inputs[TIME]
    scales = estimate.field.scales
    out = np.tensordot(scales.variance, oracle.covariances(scales.ladder, whole.xy), 1)
    trend = term(model, TREND.name).tracks
    out += trend.variance * fading(time, trend.memory)
    changing = term(model, CHANGING.name)
    for tracks, in_space in zip(changing.tracks, oracle.covariances(changing.ladder, whole.xy), strict=True):
        out += tracks.variance * in_space * fading(tracks.rounding(time), tracks.memory)
    if model.has_site_effects:
        out += term(model, SITE).variance * (distance.cdist(whole.xy, whole.xy) == 0)
    return out


def predicted(whole, model, **options):
    return predict(model, whole.xy, whole.design, None, inputs=whole.inputs, **options)


def assert_is_kriging(whole, problem, model, sd_range=(0.88, 1.2)):
    seen = len(problem.y)
    noise = 1 / model.estimate.working_weight
    _, cov, link, variance = oracle.krige(covariance(whole, model), noise, whole.design, problem.y)
    out = predicted(whole, model)
    assert model.converged
    assert np.sqrt(np.mean((out["link"] - link) ** 2 / variance)) < 0.1
    assert np.diag(model.estimate.cov) == pytest.approx(np.diag(cov), rel=0.1)
    ratio = out["link_sd"] / np.sqrt(variance)
    assert sd_range[0] < np.median(ratio[:seen]) < sd_range[1]
    assert sd_range[0] < np.median(ratio[seen:]) < sd_range[1]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_fit_is_the_kriging_solution(design):
    assert_is_kriging(*case(design)[:3], sd_range=(0.88, 1.25))


@pytest.mark.parametrize("design", [gaps, new_stations, surveys])
def test_precise_readings_leave_the_exact_error_at_their_own_sites_and_between_them(design):
    assert_is_kriging(*case(design, changing=1.2, memory=0.5, noise=0.15)[:3], sd_range=(0.85, 1.2))


@pytest.mark.parametrize("option", [{"decay": 0.75}, {"kernel": "exponential"}], ids=str)
def test_other_ladders(option):
    assert_is_kriging(*case(gaps, Options(threads=1, **option))[:3], sd_range=(0.8, 1.3))


def test_periods_are_merged_where_a_lattice_could_not_bear_them_all(monkeypatch):
    monkeypatch.setattr(changing_module, "_FREE_SLOTS", 3000)
    whole, problem, model, link = case.__wrapped__(own_times)
    assert all(own.rounding.step > 0 for own in term(model, CHANGING.name).tracks)
    assert_is_kriging(whole, problem, model)
    merged, unmerged = (np.std(predicted(whole, fit)["link"] - link) for fit in (model, case(own_times)[2]))
    assert merged < 1.05 * unmerged


def test_a_direction_is_found_in_the_changes():
    def along_a_valley(rng):
        xy, time, unseen = gaps(rng)
        return xy / [5, 1], time, unseen

    whole, _, seen = simulated(along_a_valley, changing=2.0, memory=0.5, noise=0.3)
    whole = replace(whole, xy=whole.xy * [5, 1])
    problem = whole.take(slice(seen))
    model = engine.fit(problem, Options(threads=1))
    placed = term(model, CHANGING.name).ladder.place(np.array([[0.0, 0], [1, 0], [0, 1]]))
    east, north = np.linalg.norm(placed[1:] - placed[0], axis=1)
    assert 3 < north / east < 8
    assert_is_kriging(whole, problem, model, sd_range=(0.8, 1.25))


def restricted_likelihood(problem, model):
    whole = covariance(problem, model) + np.diag(1 / model.estimate.working_weight)
    solved = np.linalg.solve(whole, np.column_stack([problem.design, problem.y]))
    information = problem.design.T @ solved[:, :-1]
    explained = problem.design.T @ solved[:, -1]
    square = problem.y @ solved[:, -1] - explained @ np.linalg.solve(information, explained)
    return -(np.linalg.slogdet(whole)[1] + np.linalg.slogdet(information)[1] + square) / 2


@pytest.mark.parametrize("name", ["memory", "variance"])
def test_memories_and_variances_are_near_the_restricted_likelihood_maximum(name):
    _, problem, model, _ = case(gaps)
    changing = term(model, CHANGING.name)
    likelihoods = []
    for factor in (0.5, 1, 2):
        tracks = tuple(replace(own, **{name: factor * getattr(own, name)}) for own in changing.tracks)
        terms = tuple(replace(own, tracks=tracks) if own is changing else own for own in model.estimate.terms)
        likelihoods.append(
            restricted_likelihood(problem, replace(model, estimate=replace(model.estimate, terms=terms)))
        )
    assert np.argmax(likelihoods) == 1


def test_data_with_no_memory_give_independent_periods():
    tracks = term(case(gaps, memory=0.01)[2], CHANGING.name).tracks
    carried_over = np.average([np.exp(-1 / own.memory) for own in tracks], weights=[own.variance for own in tracks])
    assert carried_over < 0.15


@pytest.mark.parametrize("design", [surveys, gaps])
def test_data_with_no_change_give_the_static_model(design):
    whole, problem, model, _ = case(design, changing=0.0)
    static = predicted(whole, engine.fit(replace(problem, terms=(), inputs={}), Options(threads=1)))
    out = predicted(whole, model)
    assert np.sqrt(np.mean(((out["link"] - static["link"]) / static["link_sd"]) ** 2)) < 0.3
    assert 0.9 < np.median(out["link_sd"] / static["link_sd"]) < 1.2  # a doubted change stays in the intervals


def test_forecasts_fade_to_the_persistent_field_with_growing_intervals():
    whole, _, model, _ = case(forecast)
    ahead = [predicted(replace(whole, inputs={TIME: np.full(900, time)}), model) for time in (7.0, 8.0, 10.0, 1e4)]
    departure = [np.abs(out["field"] - out["persistent"]).mean() for out in ahead]
    assert (np.diff(departure) < 0).all()
    assert departure[-1] < 1e-6
    assert (np.diff([out["link_sd"].mean() for out in ahead]) > 0).all()


def test_components_add_up_and_have_errors():
    whole, _, model, _ = case(gaps)
    names = ["field", "field_sd", "large_scale", "small_scale", "large_scale_sd", "small_scale_sd"]
    out = predicted(whole, model, columns=names)
    assert out["large_scale"] + out["small_scale"] == pytest.approx(out["field"])
    assert (out["large_scale_sd"] + out["small_scale_sd"] > 0.99 * out["field_sd"]).all()


def test_the_validated_loss_falls_with_the_scales_of_a_field_that_only_changes():
    whole, link, seen = simulated(surveys, changing=3.0, memory=0.01)
    model = engine.fit(whole.take(slice(seen)), Options(threads=1))
    table = model.estimate.scales
    assert table.accepted.any()
    assert table.loss[-1] < 0.6 * table.loss[0]
    assert np.sqrt((table.sd**2).sum()) > 0.4 * link.std()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_intervals_cover_under_a_curved_link(family):
    misses = []
    for seed in range(12):
        whole, _, model, link = case.__wrapped__(gaps if seed % 2 else surveys, seed=seed, family=family)
        out = predicted(whole, model)
        assert model.converged
        misses.append((out["link"] - link) / out["link_sd"])
    assert 0.91 < np.mean(np.abs(misses) < 1.96) < 0.985


def test_draws_have_the_exact_error_covariance_of_a_change():
    whole, problem, model, _ = case(forecast)
    seen = len(problem.y)
    time = whole.inputs[TIME]
    contrast = (whole.xy[:, 0] < 4000) * ((time == 8) * 1.0 - (time == 5))
    extend = np.vstack([np.eye(seen, len(time)), contrast])
    noise = 1 / model.estimate.working_weight
    variance = oracle.krige(extend @ covariance(whole, model) @ extend.T, noise, extend @ whole.design, problem.y)[3]
    batches = engine.link_draws(model, problem, whole.xy, whole.design, inputs=whole.inputs, batches=40)
    assert (contrast @ np.hstack(list(batches))).std() == pytest.approx(np.sqrt(variance[-1]), rel=0.1)


def test_an_effect_for_each_period_leaves_the_trend_bounded():
    whole, _, seen = simulated(gaps)
    problem = whole.take(slice(seen))
    design = np.column_stack([problem.design, np.equal.outer(problem.inputs[TIME], np.arange(1, 10))])
    model = engine.fit(replace(problem, design=design), Options(threads=1))
    assert model.converged
    coarsest = term(model, CHANGING.name).tracks[0].variance
    assert term(model, TREND.name).variance < 1.5 * np.exp(2) * coarsest  # the mode of its prior, with some room


def test_thousands_of_periods_and_any_number_of_threads():
    rng = np.random.default_rng(0)
    xy, time, site = panel(rng, 5, 2000)
    link = np.sin(time / 40 + site)
    arrays = (xy, np.ones((len(time), 1)), rng.normal(link, 0.5), np.zeros(len(time)), np.ones(len(time)))
    problem = Problem(*arrays, get_family("gaussian"), (TREND, CHANGING), {TIME: time})
    one, three = (predicted(problem, engine.fit(problem, Options(threads=count)))["link"] for count in (1, 3))
    assert np.array_equal(one, three)
    assert np.std(one - link) < 0.2


def test_a_fit_comes_back_from_its_state():
    whole, _, model, _ = case(gaps)
    assert term(model, CHANGING.name).observed is not None
    again = predicted(whole, engine.Fit.from_state(model.to_state()))
    for name, values in predicted(whole, model).items():
        assert np.array_equal(again[name], values)


@pytest.mark.parametrize(
    ("part", "key", "spoil"),
    [
        ("tracks", "first", lambda a: a + 1),
        ("tracks", "period", lambda a: a + 1),
        ("observed", "keys", lambda a: a[:0]),
    ],
)
def test_a_damaged_state_is_refused(part, key, spoil):
    state = case(gaps)[2].to_state()
    own = next(own for own in state["estimate"]["terms"] if own["kind"] == CHANGING.kind)[part]
    own = own[0] if part == "tracks" else own
    own[key] = spoil(own[key])
    with pytest.raises(ValueError, match="periods|times"):
        engine.Fit.from_state(state)
