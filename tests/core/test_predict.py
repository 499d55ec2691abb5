import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from cfgeo._core import predict as module
from cfgeo._core.columns import ON_REQUEST, RATE_COLUMNS, column_names
from cfgeo._core.families import LINKS
from cfgeo._core.moments import response_moments
from cfgeo._core.predict import predict
from cfgeo.errors import InputError
from tests.core.problems import METHODS, fitted


@pytest.fixture(params=METHODS)
def model(request):
    return fitted(request.param)[1]


@pytest.fixture
def rows():
    p = fitted("holdout")[0].problem
    return p.xy[:100].copy(), p.design[:100].copy(), p.offset[:100].copy()


def own(model):
    """The column of site effects, which counts have under the default method."""
    return ["site_effect"] if model.options.method == "crossfit" else []


def test_columns_and_their_order(model, rows):
    names = "pred pred_sd pred_cv pred_lower pred_upper obs_lower obs_upper rate rate_lower rate_upper link link_sd"
    names += " field field_sd"
    everything = [*names.split(), "large_scale", "medium_scale", "small_scale", "p_exceed", *own(model)]
    assert list(predict(model, *rows, breaks=[500, 2000], exceed=1)) == everything
    assert column_names(model, True, [1, 2], 0) == [*everything, *ON_REQUEST]
    assert set(everything) - set(predict(model, *rows[:2], None)) == {*RATE_COLUMNS, "medium_scale", "p_exceed"}
    assert list(predict(model, rows[0], None, None)) == ["field", "field_sd", "large_scale", "small_scale", *own(model)]
    assert predict(model, *(part[:0] for part in rows))["pred"].shape == (0,)


def test_each_column_alone_and_any_split_of_the_rows_give_the_same_values(model, rows, monkeypatch):
    whole = predict(model, *rows, exceed=1)
    for name, values in whole.items():
        assert_array_equal(predict(model, *rows, exceed=1, columns=[name])[name], values)
    monkeypatch.setattr(module, "_BLOCK", 7)
    for name, values in predict(model, *(part[::-1] for part in rows), exceed=1, threads=2).items():
        assert_array_equal(values[::-1], whole[name], err_msg=name)


def test_log_link_columns_follow_the_lognormal(model, rows):
    out = predict(model, *rows, level=0.8, exceed=1.5)
    mean = stats.lognorm(out["link_sd"], scale=np.exp(out["link"]))
    assert_allclose(
        out["link"], rows[1] @ model.estimate.beta + rows[2] + out["field"] + out.get("site_effect", 0), atol=1e-12
    )
    published = model.options.method == "holdout"
    assert_allclose(out["pred"], mean.median() if published else mean.mean())
    assert_allclose(out["pred_sd"], mean.median() * out["link_sd"] if published else mean.std())
    assert_allclose(out["pred_cv"], out["pred_sd"] / out["pred"])
    assert_allclose([out["pred_lower"], out["pred_upper"]], mean.interval(0.8))
    assert_allclose(out["rate"], out["pred"] / np.exp(rows[2]))
    assert_allclose(out["p_exceed"], mean.sf(1.5 * np.exp(rows[2])))
    assert (predict(model, *rows, exceed=-1)["p_exceed"] == 1).all()


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("sd", [0.01, 0.39, 0.99, 1.9, 3.0])
def test_moments_of_a_probability_match_integration(name, sd):
    link, centre, z = LINKS[name], np.array([-5.0, -1.0, 0.3, 2.0]), np.linspace(-9, 9, 4001)[:, None]
    values, density = link.inverse(centre + sd * z), stats.norm.pdf(z)
    mean = integrate.trapezoid(values * density, z, axis=0)
    spread = np.sqrt(integrate.trapezoid((values - mean) ** 2 * density, z, axis=0))
    assert_allclose(response_moments(link, centre, np.full(4, sd)), [mean, spread], atol=3e-4)


def test_scales_sum_to_the_field_and_a_bandwidth_on_a_break_is_the_larger(model, rows):
    table = model.estimate.scales
    finest = table.bandwidth[table.accepted][-1]
    out = predict(model, *rows, breaks=[finest * 1.001, model.default_break * 1.001])
    assert_allclose(out["large_scale"] + out["medium_scale"] + out["small_scale"], out["field"], atol=1e-12)
    assert out["small_scale"].any()
    assert not predict(model, *rows, breaks=finest)["small_scale"].any()


def test_missing_inputs_blank_only_what_needs_them(model, rows):
    xy, design, offset = rows
    xy[0, 1], design[1, 2], offset[2], offset[3] = np.nan, np.nan, np.nan, -np.inf
    out = predict(model, xy, design, offset, exceed=1)

    def known(row):
        return {name for name, values in out.items() if not np.isnan(values[row])}

    assert known(0) == set()
    assert known(1) == {"field", "field_sd", "large_scale", "small_scale", *own(model)}
    assert known(2) == known(1) | {*RATE_COLUMNS, "link_sd", "p_exceed"}
    assert known(3) == known(4) == set(out)
    assert not any(out[name][3] for name in ("pred", "pred_sd", "pred_lower", "pred_upper", "obs_lower", "obs_upper"))
    assert np.isnan(predict(model, xy[:1], design[:1], offset[:1])["obs_upper"]).all()


def test_more_trials_narrow_the_interval_for_an_observation(rows):
    model = fitted("crossfit", "binomial", "logit")[1]
    one, many = (predict(model, *rows, weights=np.full(100, trials)) for trials in (1.0, 1000.0))
    assert set(one["obs_lower"]) | set(one["obs_upper"]) == {0, 1}
    assert (many["obs_upper"] - many["obs_lower"] < 0.5).all()
    assert (many["obs_lower"] <= many["pred_lower"]).all()
    assert (many["obs_upper"] >= many["pred_upper"]).all()


@pytest.mark.parametrize(
    "bad",
    [
        *({"level": level} for level in (95, 0, "0.9", np.nan)),
        *({"breaks": breaks} for breaks in ([], [1, 2, 3], [5, 5], [-1], "far", [np.nan])),
        *({"exceed": exceed} for exceed in (np.nan, [1, 2], "1")),
        {"threads": -1},
    ],
)
def test_bad_arguments_are_named(rows, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        predict(fitted("holdout")[1], *rows, **bad)


def test_an_unknown_column_lists_the_known_ones(rows):
    with pytest.raises(InputError, match=r"no layer 'risk'.*pred, pred_sd"):
        predict(fitted("holdout")[1], *rows, columns=["risk"])
