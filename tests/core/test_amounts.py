"""The lognormal, truncated and estimated Tweedie families and the hurdle's algebra, against scipy and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP, TruncatedLFPoisson

from cfgeo._core import engine, shapes
from cfgeo._core.families import LINKS, Noise, get_family
from cfgeo._core.glm import fit_plain
from cfgeo._core.hurdle import HurdleMean, HurdlePredictive, PartMean
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predictive import Predictive
from cfgeo._core.types import Problem
from cfgeo.errors import CfgeoWarning, InputError
from tests.core.problems import draw, fit, simulate


def truncated(alpha):
    return replace(get_family("truncated_negbin"), alpha=alpha) if alpha else get_family("truncated_poisson")


def untruncated(rate, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * rate)) if alpha else stats.poisson(rate)


def draw_positive(rate, alpha, rng):
    law = untruncated(rate, alpha)
    return law.ppf(rng.uniform(law.pmf(0), 1))


def truncated_problem(alpha, **settings):
    case = simulate(**settings)
    y = draw_positive(np.exp(case.link), alpha, np.random.default_rng(1))
    return replace(case.problem, y=y, family=get_family(truncated(alpha).name)), case


def tweedie_problem(power, unit=1.0, **settings):
    case = simulate("tweedie", **settings)
    mu = np.exp(case.link)
    y = draw(get_family("tweedie", power=power), mu, 1.5 * mu**power, None, np.random.default_rng(1))
    return replace(case.problem, y=unit * y, family=get_family("tweedie", power="estimate"))


@pytest.mark.parametrize("alpha", [0, 0.3, 50.0])
@pytest.mark.parametrize("rate", [0.001, 0.2, 3.0, 40.0])
def test_truncated_counts_have_scipys_probabilities_and_moments(alpha, rate):
    family = truncated(alpha)
    y = np.arange(1.0, 60_000 if alpha > 1 else 800)
    law = untruncated(rate, alpha)
    chances = law.pmf(y) / law.sf(0)
    eta = np.log([rate])
    mu = family.link.inverse(eta)
    assert mu == pytest.approx(chances @ y, rel=1e-6)
    assert family.link.forward(mu) == pytest.approx(eta, abs=1e-5)
    assert family.variance(mu) == pytest.approx(chances @ (y - mu) ** 2, rel=1e-4)
    assert np.exp(family.log_density(y[:50], mu, 1.0)) == pytest.approx(chances[:50], rel=1e-3, abs=1e-12)
    certain = Predictive(ObservationModel(family, Noise()), np.repeat(eta, 50), np.zeros(50))
    assert certain.cdf(y[:50]) == pytest.approx(np.cumsum(chances[:50]), abs=1e-4)


@pytest.mark.parametrize(("alpha", "model"), [(0, TruncatedLFPoisson), (0.6, TruncatedLFNegativeBinomialP)])
def test_the_truncated_glm_is_statsmodels(alpha, model):
    problem, _ = truncated_problem(alpha, sd=0.0, n=500)
    ours = fit_plain(problem)
    theirs = model(problem.y, problem.design, offset=problem.offset).fit(disp=0, maxiter=300, gtol=1e-8)
    assert [*ours.beta, *ours.family.parameters.values()] == pytest.approx(theirs.params, abs=2e-3)
    loglik = ours.family.saturated_loglik(problem.y, problem.weights).sum() - ours.deviance / 2
    assert loglik == pytest.approx(theirs.llf, abs=0.01)


def test_alpha_allows_for_the_field():
    problem, case = truncated_problem(0.4, n=3000, sd=0.8, intercept=1.0)
    result = fit(problem, "crossfit")
    assert result.estimate.family.alpha == pytest.approx(0.4, abs=0.08)
    assert result.glm.family.alpha > 1
    assert result.estimate.beta == pytest.approx([1 + case.field.mean(), 0.5, -0.25], abs=0.08)


@pytest.mark.parametrize("as_frequencies", [False, True])
def test_alpha_uses_what_the_rows_of_a_site_say_of_each_other(as_frequencies):
    rng = np.random.default_rng(0)
    site = np.arange(1500) % 50
    table = np.column_stack([site, draw_positive(np.exp(rng.normal(1.5, 1, 50))[site], 0.1, rng)])
    table, weights = np.unique(table, axis=0, return_counts=True) if as_frequencies else (table, np.ones(1500))
    xy = rng.uniform(0, 10_000, (50, 2))[table[:, 0].astype(int)]
    ones = np.ones(len(xy))
    problem = Problem(xy, ones[:, None], table[:, 1], 0 * ones, weights * ones, get_family("truncated_negbin"))
    assert fit(problem, "crossfit").estimate.family.alpha == pytest.approx(0.1, abs=0.03)


def test_a_truncated_poisson_takes_more_variation_for_site_effects():
    problem, case = truncated_problem(0, n=2000, intercept=1.5)
    rng = np.random.default_rng(2)
    y = draw_positive(np.exp(case.link + rng.normal(0, 0.5, 2000)), 0, rng)
    assert fit(replace(problem, y=y), "crossfit").site_variance == pytest.approx(0.25, abs=0.05)


def test_a_class_of_ones_is_separated_and_bounded():
    problem, _ = truncated_problem(0, n=400)
    ones = np.arange(400) < 15
    problem = replace(problem, design=np.column_stack([problem.design, ones]), y=np.where(ones, 1.0, problem.y))
    with pytest.warns(CfgeoWarning, match="15 rows whose response is always 1"):
        assert -8 < fit(problem, "crossfit").estimate.beta[-1] < -2


@pytest.mark.parametrize(("power", "mu", "dispersion"), [(1.05, 2, 1), (1.5, 0.3, 2), (1.5, 900, 0.02), (1.95, 4, 0.5)])
def test_the_tweedie_density_is_a_poisson_mixture_of_gammas(power, mu, dispersion):
    y = mu * np.array([0, 0.01, 0.9, 1.0, 1.2])
    events = stats.poisson(mu ** (2 - power) / (2 - power) / dispersion)
    count = np.arange(1, 6000)[:, None]
    sizes = stats.gamma(count * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mu ** (power - 1))
    exact = [events.logpmf(0), *special.logsumexp(events.logpmf(count) + sizes.logpdf(y[1:]), axis=0)]
    family = replace(get_family("tweedie", power="estimate"), power=power)
    assert family.log_density(y, np.full(5, mu * 1.0), np.full(5, dispersion)) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("power", "unit"), [(1.2, 1e5), (1.7, 1e-4)])
def test_the_power_allows_for_the_field_in_any_units(power, unit):
    estimate = fit(tweedie_problem(power, unit, n=2500, sd=1.2), "crossfit").estimate
    found = estimate.family.power
    assert found == pytest.approx(power, abs=0.03)
    assert estimate.noise.dispersion / unit ** (2 - found) == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(("source", "advice"), [("poisson", "negbin"), ("gamma", "gamma")])
def test_a_power_at_the_end_of_its_range_names_the_better_family(source, advice):
    problem = replace(simulate(source, n=400).problem, family=get_family("tweedie", power="estimate"))
    with pytest.warns(CfgeoWarning, match=f"end of the range.*family='{advice}'"):
        fit(problem, "crossfit")


def test_a_shape_that_has_not_settled_is_reported(monkeypatch):
    monkeypatch.setattr(shapes, "_MAX_FITS", 1)
    with pytest.warns(CfgeoWarning, match="power was still changing"):
        assert not fit(tweedie_problem(1.2, n=300), "crossfit").converged


@pytest.mark.parametrize("name", ["tweedie", "truncated_negbin"])
def test_estimated_shapes_are_saved_and_progress_never_falls(name):
    problem = tweedie_problem(1.3, n=300) if name == "tweedie" else truncated_problem(0.5, n=300)[0]
    shares = []
    result = engine.fit(problem, engine.Options(threads=1), shares.append)
    assert shares == sorted(shares)
    loaded = engine.Fit.from_state(result.to_state()).estimate.family
    assert loaded == result.estimate.family
    assert loaded.unfitted == problem.family


def test_a_saved_alpha_must_be_positive():
    with pytest.raises(ValueError, match="not positive"):
        truncated(-1.0)


def test_the_engine_sends_a_hurdle_to_fit():
    with pytest.raises(InputError, match=r"two models in one. Fit it with cfgeo.fit"):
        fit(replace(simulate(n=50).problem, family=get_family("hurdle_poisson")), "crossfit")


@pytest.mark.parametrize(("odds", "odds_sd", "amount_sd"), [(-2, 0.8, 0.3), (0.5, 0.5, 0.5), (2, 1.5, 0.1)])
@pytest.mark.parametrize("name", ["gamma", "lognormal", "truncated_negbin"])
def test_a_hurdle_matches_a_simulation_of_its_parts(name, odds, odds_sd, amount_sd):
    rng = np.random.default_rng(0)
    count = 60_000
    chance = special.expit(rng.normal(odds, odds_sd, count))
    rate = np.exp(rng.normal(1.5, amount_sd, count))
    if name == "gamma":
        family, noise, amount, size = get_family(name), Noise(0.5), rate, rng.gamma(2, rate / 2)
    elif name == "lognormal":
        family = replace(get_family(name), sigma=0.8)
        noise, amount, size = Noise(0.64), rate * np.exp(0.32), rate * rng.lognormal(0, 0.8, count)
    else:
        size = rng.negative_binomial(2, 1 / (1 + rate / 2), (30, count))
        size = size[np.argmax(size > 0, axis=0), np.arange(count)]
        family, noise, amount = truncated(0.5), Noise(), rate / (1 - (1 + rate / 2) ** -2)
    truth = chance * amount
    y = np.where(rng.random(count) < chance, size, 0.0)

    def mean_of(rows):
        presence = PartMean(LINKS["logit"], np.full(rows, odds * 1.0), np.full(rows, odds_sd))
        return HurdleMean(presence, PartMean(family.link, np.full(rows, 1.5), np.full(rows, amount_sd)))

    mean = mean_of(1)
    assert np.ravel(mean.moments()) == pytest.approx([truth.mean(), truth.std()], rel=0.02)
    assert np.ravel(mean.log_moments()) == pytest.approx([np.log(truth).mean(), np.log(truth).std()], abs=0.015)
    for level in (0.025, 0.975):
        limit = mean.log_quantile(special.ndtri(level))
        assert np.mean(np.log(truth) < limit) == pytest.approx(level, abs=0.008)
    for level in (0.025, 0.3, 0.5, 0.975):
        assert mean.exceedance(np.log([np.quantile(truth, level)])) == pytest.approx(1 - level, abs=0.006)
    model = ObservationModel(family, noise)
    levels = [0.025, 0.5, 0.9, 0.975]
    for level, limit in zip(levels, HurdlePredictive.of(mean, model, None).quantiles(levels), strict=True):
        assert np.mean(y < limit) - 0.005 <= level <= np.mean(y <= limit) + 0.005
    many = HurdlePredictive.of(mean_of(2000), model, None)
    assert stats.kstest(many.randomised_pit(y[:2000], rng), "uniform").pvalue > 0.001
    exact = np.abs(y - 3).mean() - np.abs(y - rng.permutation(y)).mean() / 2
    assert HurdlePredictive.of(mean, model, None).crps(np.array([3.0])) == pytest.approx(exact, rel=0.03)
