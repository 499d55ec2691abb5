"""What the blocks say of all the rows together: their extent, their spacing and their design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.blocks.block import Block
from cfgeo._core.families import SUPPORTS
from cfgeo._core.sites import distinct_sites, typical_spacing

_QUANTILES = (np.arange(9) + 0.5) / 9  # of each block's spacings, from which the median of them all is taken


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


def _range(values: Array) -> Array:
    return np.array([values.min(axis=0), values.max(axis=0)])
