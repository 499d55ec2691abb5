"""The way to the coarse levels through proxy points, against the way through the rows."""

import numpy as np
import pytest

from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.lattice.sweep import Sweep
from cfgeo._core.crossfit.rows import EVERY_LANE, LEAVE_OUT
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.threads import Pool
from tests.crossfit import oracle

N = 40_000


def sites(layout):
    rng = np.random.default_rng(0)
    if layout == "towns":
        return oracle.towns(N, rng)
    xy = rng.uniform(0, 10_000, (N, 2))
    return np.tile(xy[:100], (N // 100, 1)) if layout == "repeated" else xy


def noise(seed):
    values = lanes.empty(N)
    values[:] = np.random.default_rng(seed).normal(size=values.shape)
    return values


@pytest.mark.parametrize("layout", ["even", "towns", "repeated"])
def test_each_coarse_level_has_nearly_its_own_kernel(layout):
    xy, levels = oracle.laid_out(sites(layout))
    finest = levels.proxies.level
    assert finest >= 3
    values, weight = noise(1), np.random.default_rng(2).uniform(0.5, 2, N).astype(np.float32)
    for level in range(finest - 2, finest + 1):
        phi = oracle.basis(levels.ladder, level, xy)
        expected = 3 * phi @ (phi.T @ (values * weight[:, None] * LEAVE_OUT[levels.rows.fold]))
        out = lanes.zeros(N)
        levels.transfer(values, gather=levels.shortest(Move([level], weight, LEAVE_OUT)))
        levels.transfer(out, levels.shortest(Move([level], scale=np.full((len(levels.levels), 16), 3, np.float32))))
        assert np.std(out - expected) < 0.003 / 8 ** (finest - level) * np.std(expected)


@pytest.mark.parametrize("options", [{"sharp": True}, {"decay": 0.6}], ids=str)
def test_there_are_none_where_they_would_be_inexact(options):
    assert oracle.laid_out(sites("even"), **options)[1].proxies is None


def swept(levels, values, mask=EVERY_LANE, slope=None, transposed=False):
    weight = np.random.default_rng(3).lognormal(0, 1, N).astype(np.float32)
    variance = 0.3 ** np.arange(len(levels.levels))
    sweep = Sweep(levels, variance, weight, mask, lanes.empty(N), lambda level: slope if level > 1 else None, False)
    out = values.copy()
    (sweep.up if transposed else sweep.down)(out)
    return out


def test_the_sweep_back_is_the_transpose():
    levels = oracle.laid_out(sites("towns"))[1]
    slope = np.random.default_rng(4).uniform(0.5, 2, N).astype(np.float32)
    a, b = noise(5), noise(6)
    there = ((swept(levels, a, LEAVE_OUT, slope) - a) * b).sum(axis=0, dtype=float)
    back = ((swept(levels, b, LEAVE_OUT, slope, transposed=True) - b) * a).sum(axis=0, dtype=float)
    np.testing.assert_allclose(there, back, atol=1e-3 * np.std(there))


def test_the_sweep_takes_out_as_much_of_a_smooth_field_on_any_threads(monkeypatch):
    xy, levels = oracle.laid_out(sites("even"))
    field = np.cos(xy @ np.random.default_rng(7).normal(0, 1 / 2000, (2, 16))).astype(np.float32)
    left = swept(levels, field)
    with Pool(2) as pool:
        np.testing.assert_array_equal(swept(oracle.laid_out(xy, pool=pool)[1], field), left)
        monkeypatch.setattr("cfgeo._core.crossfit.lattice.levels._MANY_POINTS", 0)
        np.testing.assert_array_equal(swept(oracle.laid_out(xy, pool=pool)[1], field), left)
    monkeypatch.setattr("cfgeo._core.crossfit.lattice.proxies._LEAST_SAVING", np.inf)
    assert left.std() < 1.3 * swept(oracle.laid_out(xy)[1], field).std() < field.std() / 10


def test_a_fine_level_is_whitened_if_one_region_has_the_weight_for_it():
    xy, levels = oracle.laid_out(sites("even"))
    variance = 0.1 ** np.arange(len(levels.levels))
    in_corner = (xy < 1000).all(axis=1)

    def finest(weight):
        weight = (weight / weight.mean()).astype(np.float32)
        return Sweep(levels, variance, weight, EVERY_LANE, lanes.empty(N), lambda level: None, False).stages[-1].level

    scattered = np.random.default_rng(8).permutation(in_corner)
    assert finest(1 + 1e4 * in_corner) > finest(1 + 1e4 * scattered) >= finest(np.ones(N))
