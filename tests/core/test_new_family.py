"""A family is one class: this file adds the inverse Gaussian, as docs/architecture.md describes."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import cfgeo
from cfgeo._core.families import FAMILIES, Family, Law
from cfgeo._core.families.base import Invalid


class InverseGaussian(Family):
    name = "inverse_gaussian"
    has_zeros = False

    def variance(self, mu):
        return mu**3

    def deviance(self, y, mu):
        return (y - mu) ** 2 / (y * mu**2)

    def invalid(self, y):
        return Invalid(y <= 0, "is 0 or negative", "Use family='tweedie' for data with zeros.")

    def law(self, support):
        return _InverseGaussianLaw


class _InverseGaussianLaw(Law):
    def to_axis(self, y):
        return np.log(np.maximum(y, 0))

    def from_axis(self, u):
        return np.exp(u)

    def cdf(self, u, mu, variance):
        return stats.invgauss.cdf(np.exp(u), variance / mu**2, scale=mu**3 / variance)


@pytest.mark.parametrize("method", ["crossfit", "holdout"])
def test_a_new_family_fits_checks_maps_and_saves(method, monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, InverseGaussian.name, InverseGaussian)
    data = cfgeo.simulate("coarse", 1000, n_test=1000, seed=4)
    mean = np.exp(0.3 * data.x1 + 0.4 * data.z)
    data["y"] = np.random.default_rng(4).wald(mean, 8.0)
    train, test = data[~data.test], data[data.test]
    model = cfgeo.fit(train, "y ~ x1", "inverse_gaussian", method=method)

    family = sm.families.InverseGaussian(sm.families.links.Log())
    glm = sm.GLM(train.y, sm.add_constant(train.x1), family).fit()
    assert f"{glm.params['x1']:.4f}" in repr(model.summary())
    out = model.predict(test)
    assert np.std(np.log(out.pred / mean[data.test])) < 0.15
    assert 0.93 < test.y.between(out.obs_lower, out.obs_upper).mean() < 0.975
    assert model.check()["spatial_correlation"].ok
    assert np.nanmin(model.predict_grid(1000, covariates={"x1": 0.0})["obs_lower"]) > 0
    model.save(tmp_path / "model.cfgeo")
    assert cfgeo.load(tmp_path / "model.cfgeo").predict(test).equals(out)
    with pytest.raises(cfgeo.InputError, match="inverse_gaussian response y is 0 or negative"):
        cfgeo.fit(train.assign(y=train.y - 1), "y ~ x1", "inverse_gaussian")
