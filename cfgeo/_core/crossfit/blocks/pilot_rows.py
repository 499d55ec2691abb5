"""The rows of the pilot fit. Half of its sites are scattered, and show the coarse scales; the others are patches."""

from functools import partial

import numpy as np

from cfgeo._core.crossfit.blocks.block import Block, Blocks, concatenated
from cfgeo._core.crossfit.blocks.lottery import site_lottery
from cfgeo._core.crossfit.blocks.survey import Survey
from cfgeo._core.sites import distinct_sites
from cfgeo._core.types import Problem
from cfgeo.errors import InputError

PILOT_ROWS = 250_000  # they give the noise's variance to about 0.5 %

_PATCHES = 32  # in all, or one in each block: enough to meet rough and smooth regions alike
_ROWS_PER_SITE = 50  # at most, unless there is room for more at every site: a field needs thousands of sites
_LEAST_EVENTS = 30  # responses that differ from the commonest


def pilot_rows(blocks: Blocks, survey: Survey, seed: int) -> Problem:
    """About `PILOT_ROWS`, or all if there are no more."""
    if survey.count <= PILOT_ROWS:
        return concatenated(blocks.ask(_own))
    per_site = max(_ROWS_PER_SITE, int(PILOT_ROWS // survey.sites))
    share = PILOT_ROWS / sum(blocks.ask(partial(_count_thinned, per_site)))
    patches = max(_PATCHES // len(blocks), 1)
    rows = concatenated(blocks.ask(partial(_chosen, share, patches, per_site, seed)))
    usual = np.median(rows.y)
    if (events := np.count_nonzero(rows.y != usual)) < _LEAST_EVENTS:
        raise InputError(
            f"The response varies too rarely for a fit on Dask: it is {usual:g} in all but {events} of the "
            f"{len(rows.y):,} rows that are to settle the variances. Add up the rows in larger cells, and fit those."
        )
    return rows


def _own(block: Block) -> Problem:
    return block.own


def _count_thinned(per_site: int, block: Block) -> int:
    return int(np.minimum(np.bincount(distinct_sites(block.own.xy).of_row), per_site).sum())


def _chosen(share: float, patches: int, per_site: int, seed: int, block: Block) -> Problem:
    """Sites are in order along a curve, so a stretch of them is a patch."""
    own = block.own
    sites = distinct_sites(own.xy)
    lottery = site_lottery(sites.xy, seed)
    along = np.arange(len(lottery)) * (patches / len(lottery)) + lottery[0]
    is_chosen = (along % 1 < share / 2) | (lottery < share / 2) | (share >= 1)
    kept_share = is_chosen * per_site / np.bincount(sites.of_row)
    return own.take(np.flatnonzero(np.random.default_rng(seed).random(len(own.y)) < kept_share[sites.of_row]))
