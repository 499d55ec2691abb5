"""Every family and link: against statsmodels without a field, and against the truth with one."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cfgeo._core.families import LINKS, get_family
from cfgeo._core.glm import fit_plain
from cfgeo._core.predict import predict
from cfgeo._core.predictive import Predictive
from cfgeo.errors import InputError
from tests.core.problems import BETA, FAMILIES, METHODS, fit, fitted, simulate


def reference(problem, alpha=0.0):
    family, f = problem.family, sm.families
    link = {"identity": "Identity", "log": "Log", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}
    link = getattr(f.links, link[family.link_name])()
    theirs = {
        "gaussian": lambda: f.Gaussian(link),
        "poisson": lambda: f.Poisson(link),
        "binomial": lambda: f.Binomial(link),
        "negbin": lambda: f.NegativeBinomial(link, alpha),
        "gamma": lambda: f.Gamma(link),
        "tweedie": lambda: f.Tweedie(link, family.power),
    }[family.name.removeprefix("quasi")]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(problem.y, problem.design, theirs, problem.offset, var_weights=problem.weights)
        return model.fit(start_params=np.zeros(problem.design.shape[1]), tol=1e-13)


@pytest.mark.parametrize("name", LINKS)
def test_a_link_inverts_and_has_the_right_slope(name):
    link, eta = LINKS[name], np.linspace(-4, 2, 25)
    assert_allclose(link.forward(link.inverse(eta)), eta, atol=1e-9)
    assert_allclose(link.slope(eta), (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(("name", "link"), FAMILIES)
def test_the_plain_glm_equals_statsmodels(name, link):
    problem = simulate(name, link, n=600, sd=0).problem
    problem = replace(problem, weights=problem.weights * np.random.default_rng(1).integers(1, 4, 600))
    ours = fit_plain(problem)
    theirs = reference(problem, ours.family.nugget)
    dispersion = theirs.pearson_chi2 / theirs.df_resid if problem.family.has_dispersion else 1.0
    assert_allclose(ours.beta, theirs.params, atol=1e-5)
    assert_allclose(ours.cov, theirs.normalized_cov_params * dispersion, rtol=1e-3, atol=1e-9)
    assert_allclose([ours.deviance, ours.dispersion], [theirs.deviance, dispersion], rtol=1e-5)


def test_the_negative_binomial_dispersion_is_the_maximum_likelihood_one():
    problem = simulate("negbin", sd=0).problem
    theirs = sm.NegativeBinomial(problem.y, problem.design, offset=problem.offset).fit(disp=0, gtol=1e-9, maxiter=200)
    ours = fit_plain(problem)
    assert_allclose([*ours.beta, ours.family.alpha], theirs.params, atol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial", "gamma"])
def test_without_a_field_the_default_method_is_in_effect_statsmodels_glm(name):
    gaps, ratios = [], []
    for seed in range(9):
        problem = simulate(name, n=400, sd=0, seed=seed).problem
        model, theirs = fit(problem, "crossfit"), reference(problem)
        gaps.append(np.abs((model.estimate.beta - theirs.params) / theirs.bse)[1:].max())
        ratios.append((model.estimate.se / theirs.bse)[1:].max())
        assert_allclose(model.glm_deviance, theirs.deviance, rtol=1e-6)
    assert np.median(gaps) < 0.1 and max(gaps) < 0.4
    assert 0.99 < np.median(ratios) < 1.06


@pytest.mark.parametrize("name", ["binomial", "gamma", "negbin"])
def test_a_doubtful_field_leaves_the_mean_at_new_sites_right(name):
    ratios = []
    for seed in range(5, 10):
        problem = simulate(name, n=400, sd=0, seed=seed).problem
        out = predict(fit(problem, "crossfit"), problem.xy + 37, problem.design, problem.offset)
        ratios.append(out["pred"].mean() / problem.y.mean())
    assert_allclose(np.mean(ratios), 1, atol=0.01)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial", "gamma"])
def test_with_no_scale_accepted_the_published_method_is_statsmodels_glm(name):
    method = "holdout"
    problems = (simulate(name, n=150, sd=0, seed=seed).problem for seed in range(30))
    fits = ((problem, fit(problem, method)) for problem in problems)
    problem, model = next((p, m) for p, m in fits if not m.estimate.scales.accepted.any())
    theirs = reference(problem)
    assert_allclose(model.estimate.beta, theirs.params, atol=1e-5)
    assert_allclose(np.sqrt(np.diag(model.estimate.cov)), theirs.bse, rtol=0.02)
    assert_allclose([model.deviance, model.glm_deviance], theirs.deviance, rtol=1e-6)
    assert_allclose(model.null_deviance, reference(replace(problem, design=problem.design[:, :1])).deviance, rtol=1e-6)
    out = predict(model, problem.xy, problem.design, problem.offset)
    assert not out["field"].any()
    assert (out["field_sd"] > 0).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "link"), FAMILIES)
def test_the_field_the_slopes_and_the_noise_are_recovered(method, name, link):
    case, model = fitted(method, name, link)
    new, estimate = simulate(name, link, seed=1), model.estimate
    out = predict(model, new.problem.xy, new.problem.design, new.problem.offset)
    assert np.corrcoef(out["field"], new.field)[0, 1] > 0.9
    assert np.sqrt(np.mean((out["link"] - new.link) ** 2)) < 0.25  # the field's SD is 0.6
    assert (np.abs(estimate.beta - BETA)[1:] < 3.5 * np.sqrt(np.diag(estimate.cov))[1:]).all()
    assert np.sqrt(np.diag(estimate.cov))[1:].max() < 0.06
    assert estimate.noise.dispersion == pytest.approx(case.dispersion, rel=0.3)
    assert (estimate.family.nugget or 0) == pytest.approx(0.4 * (name == "negbin"), abs=0.15)
    assert model.pseudo_r2 > model.glm_pseudo_r2 > 0
    assert model.loss < estimate.glm_loss
    predictive = Predictive(model.observations, out["link"], out["link_sd"], new.problem.weights)
    pit = predictive.randomised_pit(new.problem.y, np.random.default_rng(0))
    assert 0.92 < np.mean(np.abs(pit - 0.5) < 0.475) < 0.98


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "settings", "error"),
    [
        ("poisson", {"intercept": -5.0, "n": 4000}, 1.0),  # 99 % zeros
        ("poisson", {"intercept": 15.0}, 0.15),  # counts in the millions
        ("negbin", {"intercept": 15.0}, 0.3),
        ("poisson", {"sd": 3.0}, 1.2),
        ("gamma", {"sd": 3.0}, 0.8),
        ("binomial", {"sd": 3.0}, 0.9),
    ],
)
def test_extreme_data_give_finite_sensible_fits(method, name, settings, error):
    case = simulate(name, **settings)
    p = case.problem
    out = predict(fit(p, method), p.xy, p.design, p.offset, weights=p.weights)
    assert all(np.isfinite(values).all() for values in out.values())
    assert np.sqrt(np.mean((out["link"] - case.link) ** 2)) < error
    assert out["pred"].sum() == pytest.approx(p.y.sum(), rel=0.25)
    assert np.mean((out["obs_lower"] <= p.y) & (p.y <= out["obs_upper"])) > 0.93


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("poison",), "Unknown family"),
        (("poisson", "logit"), "does not take"),
        (("gamma", None, 1.5), "belongs to"),
        (("tweedie", None, 2.0), "between 1 and 2"),
    ],
)
def test_a_bad_family_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        get_family(*arguments)
