"""Joint draws, and the SDs of the scale components."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfgeo
from cfgeo import InputError


@cache
def case(method="crossfit"):
    data = cfgeo.simulate("multiscale", 600, n_test=200, seed=3).assign(pop=2.0)
    model = cfgeo.fit(data[~data["test"]], "y ~ x1 + x2 + offset(log(pop))", "poisson", method=method)
    return data[data["test"]], model


def test_draws_have_the_predictions_centre_and_spread_and_a_zones_correlation():
    new, model = case()
    draws, out = model.sample(new, 500), model.predict(new)
    assert draws.shape == (200, 500) and draws.index.equals(new.index)
    z = np.log(draws).sub(out["link"], axis=0).div(out["link_sd"], axis=0)
    assert np.abs(z.mean(axis=1)).max() < 0.2
    assert z.std(axis=1).median() == pytest.approx(1, abs=0.12)
    total = model.aggregate(data=new).iloc[0]
    assert_allclose(draws.sum().quantile([0.025, 0.975]), total[["pred_lower", "pred_upper"]].astype(float), rtol=0.1)


def test_one_place_has_one_value_in_each_draw_and_a_seed_fixes_them():
    new, model = case()
    twice = new.iloc[[0, 0, 1, 2]].assign(x1=[1.0, 1.0, np.nan, 0.0], pop=[2.0, 4.0, 1.0, 0.0])
    draws = model.sample(twice, 20, seed=4)
    assert_allclose(draws.iloc[1], 2 * draws.iloc[0], rtol=1e-4)
    assert draws.iloc[2].isna().all() and (draws.iloc[3] == 0).all()
    assert draws.equals(model.sample(twice, 20, seed=4))
    assert not draws.equals(model.sample(twice, 20, seed=5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.sample(100), r"sample\(draws=100\)"),
        (lambda model: model.sample(draws=0), "at least 1"),
        (lambda model: model.sample(draws=10**7), "at most"),
        (lambda model: case("holdout")[1].sample(), "method='crossfit'"),
        (lambda model: case("holdout")[1].predict(layers="large_scale_sd"), "method='crossfit'"),
        (lambda model: model.predict(layers="medium_scale_sd"), "no layer"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(case()[1])


def test_component_sds_come_on_request_on_rows_and_grids():
    new, model = case()
    names = ["small_scale_sd", "large_scale_sd", "field_sd"]
    assert not {*names[:2]} & {
        *model.predict(new),
        *model.predict_grid(1000, covariates=dict.fromkeys(["x1", "x2", "pop"], 1.0)),
    }
    cells = model.predict_grid(1000, layers=names).to_geodataframe()
    rows = model.predict(cells[["geometry"]], layers=names)
    assert list(rows)[:3] == names
    assert_allclose(rows[names], cells[names], rtol=1e-5)
    assert (rows[names[0]] ** 2 + rows[names[1]] ** 2 > rows["field_sd"] ** 2).all()  # the parts trade off
