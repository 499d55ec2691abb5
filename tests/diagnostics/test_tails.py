"""The verdicts on outliers and tails."""

import numpy as np
import pytest

import cfgeo


@pytest.mark.parametrize(("family", "rows"), [("gaussian", 30), ("gaussian", 2500), ("poisson", 600), ("gamma", 600)])
def test_a_wild_value_is_named(family, rows):
    data = cfgeo.simulate("coarse", rows, family="poisson" if family == "poisson" else "gaussian", seed=1)
    if family == "gamma":
        data["y"] = np.random.default_rng(1).gamma(20, np.exp(0.2 * data["link"]) / 20)
    data.index = [f"site {k}" for k in range(rows)]
    sound = cfgeo.fit(data, "y ~ x1 + x2", family).check()
    assert sound["outliers"].status == "ok" and sound["tails"].ok
    data.loc["site 17", "y"] += 60 if family == "gaussian" else 5000
    verdict = cfgeo.fit(data, "y ~ x1 + x2", family).check()["outliers"]
    assert verdict.status == "warning" and verdict.finding.partition("; see ")[2].split(",")[0].rstrip(".").endswith(
        "site 17"
    )


@pytest.mark.parametrize("noise", ["heavy", "skewed"])
def test_a_bent_qq_plot_is_a_warning(noise):
    data, rng = cfgeo.simulate("coarse", 3000, family="gaussian", seed=2), np.random.default_rng(2)
    errors = rng.standard_t(3, 3000) if noise == "heavy" else rng.gamma(2, 1, 3000)
    verdict = cfgeo.fit(data.assign(y=data["link"] + errors), "y ~ x1 + x2").check()["tails"]
    assert verdict.status == "warning" and "rows " in verdict.finding


def test_the_house_prices_do_not_pass():
    houses = cfgeo.datasets.load("lucas_houses").sample(3000, random_state=1)
    assert cfgeo.fit(houses, "log(price) ~ age + log(TLA)").check()["tails"].status == "warning"


def test_a_binary_response_has_neither():
    check = cfgeo.fit(cfgeo.simulate("coarse", 300, family="binomial"), "y ~ x1", "binomial").check()
    assert check["outliers"].status == check["tails"].status == "skipped"
