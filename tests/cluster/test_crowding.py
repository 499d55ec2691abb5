"""Rows that crowd into a town or onto a few sites: the blocks stay small, or the fit is refused."""

from unittest import mock

import numpy as np
import pytest

import cfgeo
from cfgeo import InputError
from cfgeo._core.crossfit.blocks import census, division, pilot_rows
from cfgeo._core.crossfit.blocks.block import Block, inside
from cfgeo._core.crossfit.blocks.census import Census
from cfgeo._core.crossfit.blocks.division import Division
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.crossfit.settling import Settler
from cfgeo._core.families import get_family
from cfgeo._core.types import Problem
from cfgeo._fit.cluster import shuffling, tasks
from cfgeo._model import fitted_of
from tests.cluster.helpers import SIDE, assert_agree, errors, fit_in_blocks, simulated


def with_town(count, share, sd, seed=0):
    rng = np.random.default_rng(seed)
    xy = SIDE * rng.random((count, 2))
    in_town = int(share * count)
    xy[:in_town] = rng.normal(SIDE / 2, sd, (in_town, 2))
    return rng.permutation(xy)


def stations(count, rows):
    return np.repeat(SIDE * np.random.default_rng(0).random((count, 2)), rows, axis=0)


def problem_at(xy):
    count = len(xy)
    y = np.random.default_rng(0).standard_normal(count)
    return Problem(xy, np.ones((count, 1)), y, np.zeros(count), np.ones(count), get_family("gaussian"))


def test_a_census_counts_every_row_whatever_the_partitions(monkeypatch):
    monkeypatch.setattr(census, "MOST_CELLS", 500)
    monkeypatch.setattr(census, "SAMPLE_SITES", 300)
    xy = np.vstack([with_town(3000, 0.5, 100), stations(3, 500)]) - SIDE / 4
    whole = Census.of(xy, 0)
    parts = np.split(xy[np.argsort(xy[:, 0])], [1, 700, 2000])
    merged = Census.together([Census.of(part, 0) for part in parts])
    corners, rows = np.unique(xy // whole.cells.width * whole.cells.width, axis=0, return_counts=True)
    assert 500 / 4 < len(rows) <= 500
    for own in (whole, merged):
        order = np.lexsort(own.cells.corners.T[::-1])
        np.testing.assert_array_equal(own.cells.corners[order], corners)
        np.testing.assert_array_equal(own.cells.rows[order], rows)
    np.testing.assert_array_equal(merged.sites, whole.sites)


@pytest.mark.parametrize(
    "xy",
    [
        with_town(60_000, 0.4, 1000),
        stations(3000, 20),
        np.vstack([with_town(36_000, 0, 0), stations(4, 6000)]),
        np.column_stack([np.linspace(0, SIDE, 60_000), np.zeros(60_000)]),
    ],
    ids=["town", "stations", "four busy sites", "line"],
)
def test_no_block_is_crowded_and_every_row_has_one_owner(xy, monkeypatch):
    monkeypatch.setattr(division, "BLOCK_ROWS", 6000)
    monkeypatch.setattr(division, "CROWDED_ROWS", 14_000)
    divided = Division.of(Census.of(xy, 0))
    assert max(len(part.y) for part in divided.cut(problem_at(xy)).values()) <= divided.most_rows <= 14_000
    owned = np.array([inside(box, xy) for box in divided.boxes])
    assert (owned.sum(axis=0) == 1).all() and owned.any(axis=1).all()


def test_a_sparse_country_does_not_get_a_bin_for_each_row(monkeypatch):
    monkeypatch.setattr(census, "MOST_CELLS", 1000)
    xy = with_town(30_000, 0.7, 100)
    narrowest = Division.of(Census.of(xy, 0)).fine / 2
    assert len(np.unique(xy // narrowest, axis=0)) < 1200


def test_a_pilot_of_busy_sites_has_many_of_them(monkeypatch):
    monkeypatch.setattr(pilot_rows, "PILOT_ROWS", 10_000)
    xy = np.vstack([stations(150, 500), np.zeros((50_000, 2))])
    block = Block.joined(np.array([[-1, -1], [SIDE, SIDE]]), problem_at(xy))
    blocks = mock.MagicMock(ask=lambda work: [work(block)], __len__=lambda _: 1)
    rows = pilot_rows.pilot_rows(blocks, Survey.of(block), 0)
    assert len(rows.y) == pytest.approx(10_000, rel=0.05)
    assert len(np.unique(rows.xy, axis=0)) == 151


def test_narrow_halos_serve_a_network_of_stations(client, monkeypatch):
    monkeypatch.setattr(division, "CROWDED_ROWS", 4000)
    xy = np.vstack([stations(1500, 5), with_town(2000, 0, 0, seed=1)])
    table = simulated(len(xy), xy=xy)
    ours = fit_in_blocks(client, table[:-2000], blocks=4, anisotropy=False)
    assert_agree(ours, cfgeo.fit(table[:-2000], "y ~ x + w", anisotropy=False, regional=False), table[-2000:])


def gap_on_the_same_ladder(client, table):
    """Between the fits on Dask and in memory, as a share of the latter's error, at a typical row."""
    ours = fit_in_blocks(client, table, blocks=4, anisotropy=False)
    ladder = fitted_of(ours).fit.estimate.field.scales.ladder
    with mock.patch.object(Settler, "_ladder", return_value=ladder):
        theirs = cfgeo.fit(table, "y ~ x + w", anisotropy=False, regional=False)
    error = errors(theirs, table)[0]
    return float(np.median(np.abs(errors(ours, table)[0] - error)) / np.median(np.abs(error)))


def test_blocks_that_meet_in_a_dense_town_agree(client, monkeypatch):
    monkeypatch.setattr(census, "MOST_CELLS", 1500)
    assert gap_on_the_same_ladder(client, simulated(12_000, xy=with_town(12_000, 0.8, 400))) < 0.05


def test_bins_do_not_blur_a_smooth_field(client):
    assert gap_on_the_same_ladder(client, simulated(12_000, xy=with_town(12_000, 0, 0) / 8)) < 0.075


@pytest.mark.parametrize(("memory", "words"), [(10**6, "have 0.0 GB for each thread"), (None, "state no memory_limit")])
def test_a_place_too_crowded_for_any_worker_is_refused_before_blocks_are_made(client, monkeypatch, memory, words):
    assert tasks.memory_per_thread(client) > 10**8
    monkeypatch.setattr(shuffling, "CROWDED_ROWS", 1000)
    monkeypatch.setattr(shuffling, "_LARGEST_UNLIMITED", 1000)
    monkeypatch.setattr(shuffling, "memory_per_thread", lambda client: memory)
    monkeypatch.setattr(shuffling, "ClusterBlocks", None)
    xy = np.vstack([with_town(1000, 0, 0), np.full((2000, 2), 5000.0)])
    with pytest.raises(InputError, match=rf"too crowded around \(405000, 5005000\) in WGS 84 / UTM .* {words}"):
        fit_in_blocks(client, simulated(len(xy), xy=xy))
