"""Errors between and at nearly noiseless readings, against the truth and against dense kriging."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cfgeo
from benchmarks import precise_readings as precise
from benchmarks.survey_designs import surface
from benchmarks.survey_scores import fit
from cfgeo._core.crossfit.lattice import errors
from cfgeo._core.crossfit.lattice.field import LatticeField
from cfgeo._model import fitted_of
from tests.crossfit import oracle

pytestmark = pytest.mark.filterwarnings("ignore:The predictions in .* are mostly prior")


@cache
def case(**design):
    data = precise.readings(np.random.default_rng(5), **design)
    model = fit(data[~data["test"]], "y ~ 1", "gaussian", anisotropy=False, regional=False)
    return data, model, fitted_of(model).fit.estimate


def link_sd(model, rows):
    return model.predict(rows, layers=["link_sd"], threads=1)["link_sd"].to_numpy()


@pytest.mark.parametrize(
    "design",
    [
        {"noise": 0.01},
        {"length": 450},
        {"layout": "triplets", "noise": 0.02},
        {"count": 120, "repeats": 8},
        {"family": "poisson", "noise": 0.02},
        {"family": "gamma"},
        {"settings": {"kernel": "exponential"}},
    ],
    ids=str,
)
def test_intervals_cover_the_truth_between_the_readings_and_at_them(design):
    scores = pd.DataFrame(precise.coverage(np.random.default_rng([9, k]), **design) for k in range(12)).mean()
    assert 0.92 < scores["coverage, new"] < 0.98
    assert scores["coverage, observed"] > 0.9
    assert scores["link_sd, observed"] < scores["link_sd, new"] / 3


@pytest.mark.parametrize(
    "design", [{"noise": 0.01}, {"layout": "triplets"}, {"count": 120, "repeats": 8}, {"layout": "towns"}], ids=str
)
def test_the_errors_are_those_of_kriging(design):
    data, model, estimate = case(**design)
    new = data["test"].to_numpy()
    xy, first, site = np.unique(data[~new].get_coordinates(), axis=0, return_index=True, return_inverse=True)
    noise = 1 / np.bincount(site, estimate.working_weight)
    xy = np.vstack([xy, data[new].get_coordinates()])
    scales = estimate.field.scales
    covariance = np.tensordot(scales.variance, oracle.covariances(scales.ladder, xy), 1)
    covariance += sum(term.variance for term in estimate.terms) * np.eye(len(xy))
    exact = oracle.krige(covariance, noise, np.ones((len(xy), 1)), np.zeros(len(noise)))[3] + estimate.field.unresolved
    ratio = link_sd(model, data[new]) / np.sqrt(exact[len(noise) :])
    assert 0.95 < np.median(ratio) < 1.2
    assert np.quantile(ratio, 0.05) > 0.75 and np.quantile(ratio, 0.95) < 1.6
    assert (link_sd(model, data.iloc[first]) < 1.25 * np.sqrt(noise)).all()


@pytest.mark.parametrize("design", [{"noise": 0.01}, {"layout": "triplets"}], ids=str)
def test_out_of_fold_errors_have_their_stated_size(design):
    data, _, estimate = case(**design)
    misses = (estimate.oof_link - data["link"][~data["test"]]) / estimate.oof_sd
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.25


def test_the_error_rises_smoothly_from_a_reading():
    _, _, estimate = case(noise=0.01)
    field = estimate.field
    places = field.readings.places
    apart = np.sort(np.linalg.norm(places.xy[:, None] - places.xy, axis=2), axis=1)[:, 1]
    path = places.xy[apart.argmax()] + np.linspace(0, 1.1 * places.tolerance, 200)[:, None] * [1, 0]
    variance = field.evaluate(path, ())[1]
    of_lattices = replace(field, readings=None).evaluate(path, ())[1]
    assert variance[0] == pytest.approx(1 / estimate.working_weight[0])
    assert variance[0] < of_lattices[0] / 2 and variance[-1] == of_lattices[-1]
    assert np.abs(np.diff(variance)).max() < 0.02 * variance.max()


def test_the_error_at_a_reading_holds_the_scales_that_no_knot_keeps():
    rng = np.random.default_rng(5)
    data = precise.readings(rng, count=2500, noise=0.01, length=400, layout="towns")
    fine = 0.05 * surface(rng, data.get_coordinates().to_numpy(), 50)
    rows = data.assign(y=data["y"] + fine, link=data["link"] + fine)[~data["test"]]
    model = fit(rows, "y ~ 1", "gaussian", anisotropy=False, regional=False)
    noise = fitted_of(model).fit.estimate.field.readings.noise
    assert noise.max() > 1.5 * noise.min()  # the rows are equally precise, but only those in towns lie on every level
    predicted = model.predict(rows, layers=["link", "link_sd"])
    assert ((predicted["link"] - rows["link"]).abs() < 1.96 * predicted["link_sd"]).mean() > 0.92


def test_the_reported_noise_is_at_least_what_the_solver_assumed():
    estimate = case(count=120, repeats=8, noise=1e-4)[2]
    assert np.sqrt(estimate.noise.dispersion) > 0.9 * 0.01 * np.sqrt(estimate.field.total_variance)


def test_a_noisy_fit_keeps_no_readings():
    assert case(noise=0.5)[2].field.readings is None


def test_the_readings_are_saved_and_checked(tmp_path):
    data, model, estimate = case(noise=0.01)
    model.save(tmp_path / "precise.cfgeo")
    np.testing.assert_array_equal(link_sd(cfgeo.load(tmp_path / "precise.cfgeo"), data), link_sd(model, data))
    state = estimate.field.to_state()
    state["readings"]["noise"] = state["readings"]["noise"][1:]
    with pytest.raises(ValueError, match="noise"):
        LatticeField.from_state(state)


def test_rows_at_one_spot_share_their_weight():
    xy = np.array([[0.1, 0.1], [0.9, 0.1], [0.12, 0.1], [0.9, 0.9], [0.9, 0.1], [1.1, 0.1]]) + 7
    weight = np.array([1, 2, 3, 0, 0, 5], np.float32)
    crowd = errors._crowds(xy.ravel(), 1.0, weight)
    assert np.isfinite(crowd).all()
    np.testing.assert_allclose(crowd * weight, [4, 2, 4, 0, 0, 5], rtol=1e-6)
