"""A fit on worker processes, against the fit in memory."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest

import cfgeo
from cfgeo._core.crossfit.blocks.fine import solve_block
from cfgeo._fit.cluster.tasks import ClusterBlocks
from cfgeo._model import fitted_of
from tests.cluster.helpers import CORNER, SIDE, assert_agree, cluster_client, errors, fit_in_blocks, rms, simulated

ROWS = 30_000
SETTINGS = {"family": "poisson", "blocks": 4, "pilot": 0.5}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_client(tmp_path_factory.mktemp("dask"), processes=True) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    table = simulated(2 * ROWS, "poisson")
    return table[:ROWS], table[ROWS:]


@pytest.fixture(scope="module")
def model(client, data):
    return fit_in_blocks(client, data[0], parts=3, **SETTINGS)


@pytest.fixture(scope="module")
def in_memory(data):
    return cfgeo.fit(data[0], "y ~ x + w", "poisson")


def test_it_agrees_with_the_fit_in_memory(model, in_memory, data):
    assert_agree(model, in_memory, data[1])
    ours, theirs = fitted_of(model).fit, fitted_of(in_memory).fit
    np.testing.assert_allclose(ours.glm.beta, theirs.glm.beta, rtol=1e-6)
    assert ours.null_deviance == pytest.approx(theirs.null_deviance)
    assert ours.estimate.glm_loss == pytest.approx(theirs.estimate.glm_loss)
    assert ours.loss == pytest.approx(theirs.loss, rel=0.01)
    np.testing.assert_allclose(model.variances["edf"], in_memory.variances["edf"], rtol=0.3)


def test_there_are_no_seams(model, in_memory, data):
    """Four blocks of even sites meet along the middle lines."""
    new = data[1]
    on_seam = (np.abs(new.get_coordinates().to_numpy() - CORNER - SIDE / 2) < 300).any(axis=1)
    gap = errors(model, new)[0] - errors(in_memory, new)[0]
    assert rms(gap[on_seam]) < 1.2 * rms(gap[~on_seam])
    sd, other = (own.predict(new, layers="field_sd")["field_sd"] for own in (model, in_memory))
    assert (sd / other)[on_seam].mean() == pytest.approx((sd / other)[~on_seam].mean(), rel=0.005)


def crash_once(flag, work, *arguments):
    try:
        flag.touch(exist_ok=False)
    except FileExistsError:
        return work(*arguments)
    os._exit(1)


def test_neither_a_lost_worker_nor_other_partitions_change_the_model(client, data, model, tmp_path, monkeypatch):
    advance = ClusterBlocks.advance
    rounds = []

    def losing_a_worker(self, work):
        rounds.append(work.func is solve_block)
        return advance(self, partial(crash_once, tmp_path / "lost", work) if sum(rounds) == 2 else work)

    monkeypatch.setattr(ClusterBlocks, "advance", losing_a_worker)
    before = set(client.nthreads())
    from_west_to_east = data[0].iloc[np.argsort(data[0].geometry.x)]
    again = fit_in_blocks(client, from_west_to_east, parts=5, **SETTINGS)
    assert (tmp_path / "lost").exists() and before - set(client.nthreads())
    pd.testing.assert_frame_equal(again.coefficients, model.coefficients, check_exact=True)
    pd.testing.assert_frame_equal(again.predict(data[1][:500]), model.predict(data[1][:500]), check_exact=True)
