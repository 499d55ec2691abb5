"""The compiled passes between rows and knots, against dense matrices."""

import platform
import re

import numba
import numpy as np
import pytest
from scipy.spatial import KDTree

from cfgeo._core.crossfit.lattice import kernels, layout
from cfgeo._core.crossfit.lattice.ladder import Ladder
from cfgeo._core.crossfit.lattice.pieces import Move
from cfgeo._core.crossfit.rows import LEAVE_OUT
from cfgeo._core.crossfit.simd import lanes
from cfgeo._core.crossfit.terms.field import FieldTerm
from cfgeo._core.threads import Pool
from tests.crossfit import oracle


def random_lanes(n, rng):
    values = lanes.empty(n)
    values[:] = rng.normal(size=values.shape)
    return values


def there_and_back(levels, level, values, **gather):
    out = lanes.zeros(len(values))
    squared = gather.pop("squared", False)
    levels.transfer(values, gather=Move([level], **gather), squared=squared)
    levels.transfer(out, Move([level]), squared=squared)
    return out


@pytest.mark.parametrize(("decay", "sharp", "squared"), [(0.5, False, False), (0.5, True, False), (0.37, False, True)])
def test_gather_then_blend_equals_the_dense_product(decay, sharp, squared):
    rng = np.random.default_rng(0)
    xy = oracle.towns(500, rng)
    xy, levels = oracle.laid_out(np.vstack([xy, xy[:40]]), decay, sharp)
    values, weight = random_lanes(len(xy), rng), rng.uniform(0.5, 2, len(xy)).astype(np.float32)
    for level in range(len(levels.levels)):
        phi = oracle.basis(levels.ladder, level, xy)
        phi = phi**2 / (phi**2).sum(axis=1, keepdims=True) if squared else phi
        expected = phi @ (phi.T @ (values * weight[:, None] * LEAVE_OUT[levels.rows.fold]))
        out = there_and_back(levels, level, values, weight=weight, mask=LEAVE_OUT, squared=squared)
        np.testing.assert_allclose(out, expected, atol=3e-5)


def test_knots_shared_by_chunks_and_threads_are_whole_and_identical():
    rng = np.random.default_rng(1)
    sites = oracle.towns(6 * lanes.CHUNK + 77, rng)
    values, results = random_lanes(len(sites), rng), []
    for threads in (1, 2, 3):
        with Pool(threads) as pool:
            xy, levels = oracle.laid_out(sites, pool=pool)
            assert (len(levels.pieces) > 1) == (threads > 1)
            results.append([there_and_back(levels, level, values) for level in (2, len(levels.levels) - 2)])
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    phi = oracle.basis(levels.ladder, 2, xy)
    np.testing.assert_allclose(results[0][0], phi @ (phi.T @ values), atol=1e-3)


def test_only_isolated_sites_get_private_slots_and_keep_their_variance(monkeypatch):
    monkeypatch.setattr(layout, "_FREE_KNOTS", 0)
    rng = np.random.default_rng(2)
    xy, levels = oracle.laid_out(oracle.towns(lanes.CHUNK + 900, rng, radius=40))
    finest, values = len(levels.levels) - 1, random_lanes(len(xy), rng)
    out = there_and_back(levels, finest, values)
    monkeypatch.undo()
    whole = there_and_back(oracle.laid_out(xy)[1], finest, values)
    gap = KDTree(xy).query(xy, 2)[0][:, 1] / levels.ladder.spacing[-1]
    private = np.isclose(out, np.float32(levels.ladder.mean_square) * values, rtol=1e-6).all(axis=1)
    assert private[gap > 5].all() and (gap[private] > 1).mean() > 0.999
    assert private.sum() == len(levels.levels[-1].private) > 2000
    np.testing.assert_allclose(out[gap > 5], whole[gap > 5], rtol=0.02)
    assert np.median(np.abs(out - whole)[~private]) < 1e-6


@pytest.mark.parametrize("sharp", [False, True])
def test_the_stated_mean_square_gives_a_level_unit_variance(sharp):
    ladder = Ladder(np.zeros(2), np.array([2.0, 1.0]), sharp)
    phi = oracle.basis(ladder, 1, 10 + (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40)
    assert (phi**2).sum(axis=1).mean() == pytest.approx(ladder.mean_square, rel=2e-3)
    np.testing.assert_allclose(phi.sum(axis=1), 1, atol=0.005)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="reads x86 assembly")
def test_the_hot_loop_is_vectorised():
    xy, levels = oracle.laid_out(oracle.towns(50, np.random.default_rng(3)))
    there_and_back(levels, 0, lanes.zeros(len(xy)))
    options = {name: kernels.transfer.targetoptions[name] for name in ("fastmath", "error_model")}
    fresh = numba.njit(kernels.transfer.signatures[0], **options)(kernels.transfer.py_func)  # a cached one has no text
    assembly = fresh.inspect_asm(fresh.signatures[0])
    packed, scalar = (len(re.findall(rf"\bv?(?:fmadd\d+|mul){kind}\b", assembly)) for kind in ("ps", "ss"))
    assert packed >= 32 and scalar < packed / 4


def test_the_loops_for_narrow_and_wide_registers_agree(monkeypatch):
    rng = np.random.default_rng(5)
    xy, levels = oracle.laid_out(oracle.towns(700, rng))
    values, weight = random_lanes(len(xy), rng), rng.uniform(0.5, 2, len(xy)).astype(np.float32)

    def on_every_level():
        every = range(len(levels.levels))
        return np.array([there_and_back(levels, level, values, weight=weight, mask=LEAVE_OUT) for level in every])

    own = on_every_level()
    monkeypatch.setattr(kernels, "PATCH_FITS", not kernels.PATCH_FITS)
    monkeypatch.setattr(kernels, "transfer", numba.njit(kernels.transfer.py_func))
    np.testing.assert_allclose(on_every_level(), own, atol=1e-4)


def test_only_towns_lie_on_the_finest_levels_and_other_rows_keep_their_variance():
    rng = np.random.default_rng(4)
    sites = np.vstack([rng.uniform(0, 10_000, (2100, 2)), rng.uniform(5000, 5200, (120, 2))])
    xy, levels = oracle.laid_out(sites, everywhere=False)
    in_town = (np.abs(xy - 5100) <= 100).all(axis=1)
    count = len(levels.levels)
    assert levels.depth.min() <= count - 3 and (levels.depth[in_town] == count).all()
    assert len(levels.levels[-1].keys) < 16 * 130

    term, variance = FieldTerm(levels, False, rng), rng.uniform(0.5, 1, count)
    term.fix(variance)
    values, out = random_lanes(len(xy), rng), lanes.zeros(len(xy))
    term.gather(values)
    term.blend(out)
    expected = np.zeros(values.shape)
    for level in range(count):
        present = levels.depth > level
        phi = oracle.basis(levels.ladder, level, xy[present])
        expected[present] += variance[level] / levels.ladder.mean_square * phi @ (phi.T @ values[present])
        expected[~present] += variance[level] * values[~present]
    np.testing.assert_allclose(out, expected, atol=2e-3)
