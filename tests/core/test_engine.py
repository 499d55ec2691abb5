import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cfgeo._core import engine
from cfgeo._core.predict import predict
from cfgeo._core.types import Options
from cfgeo.errors import CfgeoWarning, InputError
from tests.core.problems import METHODS, ORIGIN, fit, fitted, simulate, true_field

each_method = pytest.mark.parametrize("method", METHODS)


def assert_same_predictions(one, other, problem):
    ours, theirs = (predict(model, problem.xy, problem.design, problem.offset) for model in (one, other))
    for name, values in ours.items():
        assert_array_equal(values, theirs[name], err_msg=name)


@each_method
def test_one_site_1000_km_off_gives_about_the_same_fit(method):
    case, model = fitted(method)
    xy = case.problem.xy.copy()
    xy[0] += [800_000, 600_000]
    fields = [m.estimate.field.evaluate(xy[1:], ())[0][0] for m in (model, fit(replace(case.problem, xy=xy), method))]
    errors = [np.std(field - case.field[1:]) for field in fields]
    assert errors[1] < 1.25 * errors[0]
    assert np.corrcoef(fields)[0, 1] > 0.98


@each_method
@pytest.mark.parametrize("options", [{"kernel": "gaussian", "decay": 0.7}, {"kernel": "exponential", "decay": 0.6}])
def test_both_kernels_recover_the_field(method, options):
    case = simulate()
    model = fit(case.problem, method, **options)
    assert (model.options.kernel, model.options.decay) == tuple(options.values())
    assert np.std(model.estimate.field.evaluate(case.problem.xy, ())[0][0] - case.field) < 0.25


@each_method
def test_away_from_data_the_field_fades_and_its_sd_rises_smoothly(method):
    case, model = fitted(method, "binomial", "logit")
    east = np.arange(2_500, 100_000, 10.0)
    (field,), variance = model.estimate.field.evaluate(ORIGIN + np.column_stack([east, np.full(len(east), 9000)]), ())
    sd = np.sqrt(variance)
    assert abs(field[-1]) < 0.01 < 0.5 < np.abs(field).max()
    assert sd.min() > 0
    assert sd[-1] > 2 * sd[0]
    assert 0.5 < sd[-1] / case.field.std() < 2  # a few waves say little about the variance of their process
    assert np.abs(np.diff(field, 2)).max() < 0.005  # a cut kernel would leave steps
    assert np.abs(np.diff(sd, 2)).max() < 0.005


@each_method
@pytest.mark.parametrize("layout", ["line", "replicates", "tiny", "millimetres"])
def test_awkward_layouts_fit(method, layout):
    rng = np.random.default_rng(0)
    xy = ORIGIN + rng.uniform(0, 10_000, (400, 2))
    xy = {
        "line": xy * [1, 0] + [0, ORIGIN[1]],
        "replicates": np.repeat(xy[:4], 50, axis=0),
        "tiny": xy[:10],
        "millimetres": (xy - ORIGIN) * 1e-6,
    }[layout]
    p = simulate(xy=xy).problem
    out = predict(fit(p, method), p.xy, p.design, p.offset)
    assert all(np.isfinite(values).all() for values in out.values())
    if layout == "line":
        assert np.corrcoef(out["field"], true_field(xy))[0, 1] > 0.9


@each_method
def test_a_model_without_coefficients_fits(method):
    case = simulate("gaussian", n=300)
    p = replace(case.problem, design=np.empty((300, 0)), offset=case.link - case.field)
    assert np.std(predict(fit(p, method), p.xy, p.design, p.offset)["link"] - case.link) < 0.3


@each_method
def test_progress_rises_to_one(method):
    shares = []
    engine.fit(simulate(n=200).problem, Options(method), shares.append)
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1
    assert not engine.needs_compiling(method)


@each_method
def test_state_and_pickle_predict_identically(method):
    case, model = fitted(method, "negbin", "log")
    for copy in (engine.Fit.from_state(model.to_state()), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(model, copy, case.problem)
        assert (copy.pseudo_r2, copy.loss, copy.default_break) == (model.pseudo_r2, model.loss, model.default_break)


def _paths(state, path=()):
    items = state.items() if isinstance(state, dict) else enumerate(state[:1]) if isinstance(state, list) else ()
    for key, value in items:
        yield (*path, key)
        yield from _paths(value, (*path, key))


@each_method
def test_a_damaged_state_is_refused_or_harmless(method):
    case, model = fitted(method)
    p, refused = case.problem, 0
    for path in list(_paths(model.to_state())):
        for damage in (None, "text", np.nan, np.zeros(2), []):
            state = parent = model.to_state()
            for key in path[:-1]:
                parent = parent[key]
            parent[path[-1]] = damage
            try:
                damaged = engine.Fit.from_state(state)
            except ValueError:
                refused += 1
            else:
                assert np.isfinite(predict(damaged, p.xy[:3], p.design[:3], None)["pred"]).all(), (path, damage)
    assert refused > 150


@each_method
def test_the_default_break_leaves_accepted_scales_on_both_sides(method):
    _, model = fitted(method)
    accepted = model.estimate.scales.bandwidth[model.estimate.scales.accepted]
    assert accepted.min() < model.default_break <= accepted.max()


@each_method
def test_link_draws_are_seeded_centred_and_as_wide_as_link_sd(method):
    case, model = fitted(method)
    p = case.problem

    def draws(seed, batches):
        return np.hstack(list(engine.link_draws(model, p, p.xy[:200], p.design[:200], seed=seed, batches=batches)))

    ours, sd = draws(0, None), predict(model, p.xy[:200], p.design[:200], None)["link_sd"]
    assert abs(ours.mean()) < 0.25 * sd.mean()
    assert_allclose(np.sqrt(np.mean(ours**2)), np.sqrt(np.mean(sd**2)), rtol=0.25)
    assert_array_equal(draws(0, 1), draws(0, 1))
    assert not np.array_equal(draws(0, 1), draws(1, 1))


def _changed(name, change):
    p = simulate(name, n=60).problem
    return replace(p, **change(p))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("poisson", lambda p: {"xy": p.xy * 0 + 5}, "one site"),
        ("poisson", lambda p: {"xy": np.tile(p.xy[:3], (20, 1))}, "only 3 distinct sites"),
        ("poisson", lambda p: {"y": p.y * 0}, "zero in every row"),
        ("binomial", lambda p: {"y": p.y * 0 + 1}, "constant"),
        ("gaussian", lambda p: {"y": p.y * 0 + 7, "offset": p.offset * 0}, "constant"),
        ("gaussian", lambda p: {"y": p.design @ [1, 2, 3] + p.offset}, "exactly"),
        ("binomial", lambda p: {"y": 1.0 * (p.design[:, 1] > 0.2)}, "Complete separation"),
        ("poisson", lambda p: {"design": np.eye(60)}, "Too few rows"),
        ("gaussian", lambda p: {"y": -np.abs(p.y), "family": replace(p.family, link_name="log")}, "positive mean"),
    ],
)
def test_degenerate_problems_get_a_clear_error(name, change, message):
    with pytest.raises(InputError, match=message):
        engine.fit(_changed(name, change), Options())


@each_method
@pytest.mark.parametrize("name", ["poisson", "binomial", "tweedie"])
def test_a_category_of_nothing_but_zeros_warns_and_predicts_at_most_half_an_event(method, name):
    p, barren = simulate(name, n=300).problem, np.arange(300) < 30
    p = replace(p, design=np.column_stack([p.design, barren]), y=p.y * ~barren)
    with pytest.warns(CfgeoWarning, match="Partial separation.* 30 rows"):
        model = fit(p, method)
    out = predict(model, p.xy, p.design, p.offset)
    assert all(np.isfinite(values).all() for values in out.values())
    events = (out["pred"] * p.weights)[barren].sum() / (p.y[p.y > 0].mean() if name == "tweedie" else 1)
    assert 0.1 < events < 0.7


@pytest.mark.parametrize(
    "bad",
    [{"method": "gp"}, {"kernel": "box"}, {"decay": 1}, {"decay": "0.9"}, {"seed": -1}, {"seed": 0.5}, {"threads": 0}],
)
def test_bad_options_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        engine.fit(simulate(n=60).problem, Options(**bad))
