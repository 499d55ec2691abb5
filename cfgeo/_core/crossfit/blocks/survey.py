"""What the blocks say of all the rows together: their extent, their design, and the ladder of scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product, zip_longest
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.blocks.block import Block, Blocks
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.ladder import Ladder, hang_ladder, towns_corner
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.towns import Towns
from cfgeo._core.crossfit.settling import DECAY
from cfgeo._core.families import SUPPORTS
from cfgeo._core.sites import distinct_sites, typical_spacing, without_strays

_QUANTILES = (np.arange(9) + 0.5) / 9  # of each block's spacings, from which the median of them all is taken
_LEAST_LEVELS = 3  # two coarse and one fine


@dataclass(frozen=True)
class Survey:
    """Of some rows."""

    count: int
    sites: int
    bounds: Array  # [[west, south], [east, north]]
    design_range: Array  # (2, p): the least and the greatest of each column
    design_sum: Array
    triangle: Array  # R of the design's QR decomposition
    weight: float  # the sum of the prior weights
    support: str
    spacings: Array  # (k, 2): distances to the third nearest site, and how many sites each stands for

    @classmethod
    def of(cls, block: Block) -> Self:
        own = block.own
        sites = distinct_sites(own.xy)
        spacings = np.empty((0, 2))
        if len(sites.xy) > 3:
            spacings = np.array([(typical_spacing(sites, 3, share), len(sites.xy)) for share in _QUANTILES])
        return cls(
            count=len(own.y),
            sites=len(sites.xy),
            bounds=_range(own.xy),
            design_range=_range(own.design),
            design_sum=own.design.sum(axis=0),
            triangle=np.asarray(np.linalg.qr(own.design, mode="r")),
            weight=float(own.weights.sum()),
            support=own.support,
            spacings=spacings,
        )

    @classmethod
    def together(cls, parts: Sequence[Self]) -> Self:
        return cls(
            count=sum(part.count for part in parts),
            sites=sum(part.sites for part in parts),
            bounds=_range(np.vstack([part.bounds for part in parts])),
            design_range=_range(np.vstack([part.design_range for part in parts])),
            design_sum=np.sum([part.design_sum for part in parts], axis=0),
            triangle=np.asarray(np.linalg.qr(np.vstack([part.triangle for part in parts]), mode="r")),
            weight=sum(part.weight for part in parts),
            support=max((part.support for part in parts), key=SUPPORTS.index),
            spacings=np.vstack([part.spacings for part in parts]),
        )

    @property
    def spacing(self) -> float:
        """The median distance to the third nearest site."""
        distance, sites = self.spacings[np.argsort(self.spacings[:, 0])].T
        return float(distance[np.searchsorted(np.cumsum(sites), sites.sum() / 2)])

    def bases(self) -> tuple[Array, Array]:
        """The coefficients that give 1 at every row, `(p, 1)` or else `(p, 0)`; and those of the *slopes*, `(p, q)`.

        Together they span the design, with orthogonal columns whose mean squares are 1.
        """
        whitening = np.linalg.inv(self.triangle) * np.sqrt(self.count)
        mean = self.design_sum @ whitening / self.count
        if mean @ mean < 1 - 1e-8:
            return whitening[:, :0], whitening
        others = np.linalg.qr(mean[:, None], mode="complete")[0][:, 1:]
        return whitening @ mean[:, None], whitening @ others


def whole_ladder(
    blocks: Blocks, survey: Survey, sample: Array, fine: float, sharp: bool, stretch: Stretch | None, repeated: bool
) -> Ladder:
    """As `build_ladder` would make it of all the sites. A `sample` of them gives the extent.

    The blocks need a lattice that covers the country and whose cells are under `fine` metres long. That can take a
    finer ladder if half the sites are in towns, since the median spacing may then be the towns' or the country's.
    """
    corners = np.array(list(product(*survey.bounds.T)))
    if stretch:
        corners = stretch.forward(corners)
        sample = stretch.forward(sample)
    corner = corners.min(axis=0)
    least = float(np.ptp(corners, axis=0).max()) / (ROW // 8)
    usual = max(min(survey.spacing, fine / elongation(stretch) / 2), least)
    origin = towns_corner(corner, usual)
    found = blocks.ask(partial(_town_squares, stretch, origin, usual, int(np.log2(usual / least))))
    squares = tuple(np.unique(np.concatenate(own)) for own in zip_longest(*found, fillvalue=np.empty(0, np.int64)))
    finest = usual / 2 ** len(squares)
    extent = max(float(np.ptp(without_strays(sample), axis=0).max()), finest / DECAY**_LEAST_LEVELS)
    towns = Towns(origin, usual, squares) if squares and not repeated else None
    return replace(hang_ladder(corner, finest, extent, DECAY, sharp), towns=towns, stretch=stretch)


def elongation(stretch: Stretch | None) -> float:
    """The longer side of a lattice's cell on the map, over its spacing."""
    return float(np.sqrt(stretch.ratio)) if stretch else 1.0


def _town_squares(stretch: Stretch | None, origin: Array, spacing: float, most: int, block: Block) -> tuple[Ints, ...]:
    xy = distinct_sites(block.problem.xy).xy
    return Towns.find(stretch.forward(xy) if stretch else xy, origin, spacing, most).squares


def _range(values: Array) -> Array:
    return np.array([values.min(axis=0), values.max(axis=0)])
