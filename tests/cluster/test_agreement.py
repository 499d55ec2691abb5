"""Other families and designs, against the fit in memory."""

import numpy as np
import pytest
from scipy import special, stats

import cfgeo
from cfgeo._core.crossfit.blocks import rounds
from cfgeo._model import fitted_of
from tests.cluster.helpers import SIDE, assert_agree, fit_in_blocks, simulated

ROWS = 8200
NEW = 3000


def both(client, table, formula="y ~ x + w", family="gaussian", error=0.01, **keywords):
    ours = fit_in_blocks(client, table[:-NEW], formula, family, **keywords)
    theirs = cfgeo.fit(table[:-NEW], formula, family, regional=False, **keywords)
    assert_agree(ours, theirs, table[-NEW:], error)
    return ours, theirs


@pytest.mark.parametrize(
    ("family", "kind"),
    [("binomial", "binomial"), ("negbin", "poisson"), ("gamma", "positive"), ("lognormal", "positive")],
)
def test_families(client, family, kind):
    table = simulated(ROWS + NEW, kind)
    ours, theirs = both(client, table, family=family)
    first, second = fitted_of(ours), fitted_of(theirs)
    assert first.family.parameters == pytest.approx(second.family.parameters, rel=0.25)
    assert first.response_range == pytest.approx(second.response_range)
    assert ours.predict(table[-NEW:])["pred"].mean() == pytest.approx(theirs.predict(table[-NEW:])["pred"].mean(), 0.01)


def tweedie(rng, truth):
    """Of power 1.5: a Poisson number of exponential amounts."""
    root = np.exp(truth / 2)
    return rng.gamma(rng.poisson(root / 0.75), 0.75 * root)


def shares(rng, truth):
    return rng.beta(5 * special.expit(truth), 5 * special.expit(-truth))


def positive_counts(rng, truth):
    mean = np.exp(truth)
    return np.maximum(stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean), 1)


OTHER_FAMILIES = {
    "tweedie": (tweedie, {"family": "tweedie"}),
    "tweedie power": (tweedie, {"family": "tweedie", "power": "estimate"}),
    "quasipoisson": (lambda rng, truth: 3 * rng.poisson(np.exp(truth) / 3), {"family": "quasipoisson"}),
    "quasibinomial": (shares, {"family": "quasibinomial"}),
    "trials": (
        lambda rng, truth: rng.binomial(8, shares(rng, truth)),
        {"family": "binomial", "formula": "cbind(y, 8 - y) ~ x + w"},
    ),
    "cloglog": (
        lambda rng, truth: 1 * (rng.poisson(np.exp(truth)) > 0),
        {"family": "binomial", "link": "cloglog"},
    ),
    "truncated_poisson": (positive_counts, {"family": "truncated_poisson"}),
    "log link": (lambda rng, truth: rng.normal(np.exp(truth), 0.7), {"family": "gaussian", "link": "log"}),
}


@pytest.mark.parametrize("name", OTHER_FAMILIES)
def test_other_families_and_links(client, name):
    draw, keywords = OTHER_FAMILIES[name]
    table = simulated(2500 + NEW)
    table["y"] = draw(np.random.default_rng(4), table["truth"].to_numpy())
    ours, theirs = both(client, table, anisotropy=False, **keywords)
    assert fitted_of(ours).family.parameters == pytest.approx(fitted_of(theirs).family.parameters, rel=0.01)
    first, second = (own.predict(table[-200:])[["pred", "obs_upper"]].mean() for own in (ours, theirs))
    np.testing.assert_allclose(first, second, rtol=0.02)


def test_a_family_with_a_shape_to_estimate(client):
    table = simulated(3000, "poisson").query("y > 0")
    ours = fit_in_blocks(client, table, family="truncated_negbin")
    theirs = cfgeo.fit(table, "y ~ x + w", "truncated_negbin", anisotropy=False, regional=False)
    assert fitted_of(ours).family.parameters == pytest.approx(fitted_of(theirs).family.parameters, rel=0.1)
    gap = (ours.coefficients - theirs.coefficients)["estimate"]
    assert (gap.abs() < theirs.coefficients["se"] / 4).all()


def test_a_stretched_field_in_towns(client):
    rng = np.random.default_rng(1)
    xy = SIDE * rng.random((ROWS + NEW, 2))
    xy[::4] = rng.normal(SIDE / 2, 400, xy[::4].shape)
    ours, theirs = both(client, simulated(len(xy), xy=xy, ratio=3))
    ladder, expected = (fitted_of(model).fit.estimate.field.scales.ladder for model in (ours, theirs))
    assert ladder.stretch.ratio == pytest.approx(expected.stretch.ratio, rel=0.15)
    assert len(ladder.towns.squares) == len(expected.towns.squares)


def test_repeated_sites_with_weights(client):
    rng = np.random.default_rng(2)
    xy = SIDE * rng.random((ROWS + NEW, 2))
    xy[:ROWS] = np.repeat(xy[: ROWS // 2], 2, axis=0)
    table = simulated(len(xy), xy=xy).assign(k=rng.integers(1, 5, len(xy)))
    of_site = np.repeat(rng.normal(0, 0.3, len(xy) // 2), 2)
    table["y"] = table["truth"] + of_site + rng.normal(0, table["k"] ** -0.5)
    ours, theirs = both(client, table, weights="k")
    assert ours.variances.loc["site", "sd"] == pytest.approx(theirs.variances.loc["site", "sd"], rel=0.1)
    assert (ours.predict(table[:100])["site_effect"] == 0).all()
    assert "Weights" in str(ours.summary())


def test_more_columns_than_lanes_and_no_intercept(client):
    table = simulated(ROWS + NEW)
    names = [f"v{j}" for j in range(17)]
    table[names] = np.random.default_rng(3).standard_normal((len(table), len(names)))
    both(client, table, "y ~ 0 + x + w + " + " + ".join(names))


def test_an_intercept_alone(client):
    table = simulated(ROWS + NEW)
    both(client, table, "y ~ offset(0.4 * x)")


def test_a_fit_that_runs_out_of_rounds_says_so(client, monkeypatch):
    monkeypatch.setattr(rounds, "MAX_ROUNDS", 1)
    monkeypatch.setattr(rounds, "_SETTLED", 0.0)
    with pytest.warns(cfgeo.CfgeoWarning, match="still changing after 1 rounds"):
        assert not fit_in_blocks(client, simulated(1000, "poisson"), family="poisson").converged
