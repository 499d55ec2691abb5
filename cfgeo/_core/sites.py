"""The distinct sites of a table, in an order that keeps neighbours together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array, Bools, Ints, Positions, as_positions
from cfgeo._core.threads import SERIAL, Pool

_BITS = 31  # of each coordinate, so that both fit in one int64
_SAMPLE = 2048  # sites: enough for a median
_STRETCH = 128  # sites: the middle half of so many have nearly all their neighbours among them

# A few sites are strays if they lie several times farther from the centre than all the others.
_STRAY_SHARE = 50  # "a few" is one in this many
_STRAY_GAP = 4.0  # wide enough that the thinning edge of a survey never has it


@dataclass(frozen=True)
class Sites:
    """Distinct sites along a Z-order curve through the square of side `side` whose corner is `origin`."""

    rows_xy: Array
    quantum: float  # to which their coordinates are rounded
    order: Positions  # the rows, sorted by site
    is_first: Bools  # in that order: whether a row is its site's first
    origin: Array
    side: float

    @cached_property
    def xy(self) -> Array:
        return _rounded(self.rows_xy.take(self.order[self.is_first], axis=0), self.quantum)

    @cached_property
    def of_row(self) -> Ints:
        """Each row's site."""
        of_row = np.empty(len(self.order), np.int64)
        of_row[self.order] = np.cumsum(self.is_first) - 1
        return of_row

    def shrink(self) -> None:
        """Give up the memory of `xy` and `of_row` until they are next asked for."""
        for name in ("xy", "of_row"):
            self.__dict__.pop(name, None)

    @property
    def rounding(self) -> float:
        """How far a site can be from the coordinates of its rows."""
        return 4 * self.side / 2**_BITS

    @cached_property
    def neighbour_distances(self) -> Array:
        """From sites to their three nearest. On large data, from those in short stretches spread along the curve."""
        from scipy.spatial import KDTree

        known = asked = self.xy
        if len(known) > 2 * _SAMPLE:
            starts = np.linspace(0, len(known) - _STRETCH, 2 * _SAMPLE // _STRETCH).astype(int)
            stretches = known[starts[:, None] + np.arange(_STRETCH)]
            known = stretches.reshape(-1, 2)
            asked = stretches[:, _STRETCH // 4 : -_STRETCH // 4].reshape(-1, 2)
        return KDTree(known, balanced_tree=False).query(asked, [2, 3, 4])[0]


def distinct_sites(xy: Array, pool: Pool = SERIAL) -> Sites:
    """Round the coordinates to about a billionth of the data's extent, and merge the rows that then coincide.

    The rounding also hides the last digits, in which the same sites differ after a trip through another CRS.
    """
    low, high = np.array([[xy[:, k].min(), xy[:, k].max()] for k in (0, 1)]).T
    quantum = 2.0 ** (np.ceil(np.log2(max((high - low).max(), 1e-6))) - (_BITS - 1))
    origin = _rounded(low, quantum)
    side = float(max((_rounded(high, quantum) - origin).max(), 1e-6)) * (1 + 1e-6)

    def codes(rows: slice) -> Ints:
        return z_code(_rounded(xy[rows].copy(), quantum), origin, 2**_BITS / side)

    order, code = stable_sort(np.concatenate(pool.blocks(codes, len(xy))))
    is_first = np.diff(code, prepend=-1) > 0
    return Sites(xy, quantum, as_positions(order), is_first, origin, side)


def _rounded(xy: Array, quantum: float) -> Array:
    """In place."""
    xy /= quantum
    np.rint(xy, out=xy)
    xy *= quantum
    return xy


def stable_sort(code: Ints) -> tuple[Ints, Ints]:
    """The order of codes that are 0 or more, with ties as they come; and the codes in that order.

    Sorting numbers is several times quicker than finding their order, so each position rides in its code's last bits.
    """
    bits = len(code).bit_length()
    lost = max(int(code.max()).bit_length() + bits - 63, 0)
    order = code >> lost << bits | np.arange(len(code))
    order.sort()
    order &= (1 << bits) - 1
    code = code[order]
    if lost and (code[1:] < code[:-1]).any():
        mended = np.argsort(code, kind="stable")  # it is quick on what is nearly sorted
        return order[mended], code[mended]
    return order, code


def distance_from_centre(xy: Array) -> Array:
    """How far each site is from the median of them all."""
    centre = np.median(xy[:: len(xy) // _SAMPLE + 1], axis=0)
    return np.sqrt(np.square(xy[:, 0] - centre[0]) + np.square(xy[:, 1] - centre[1]))


def strays(xy: Array) -> Bools:
    """The few sites that lie far from the rest. They are fitted like any other, but must not set the scales."""
    distance = distance_from_centre(xy)
    bulk = max(len(xy) - 1 - max(1, len(xy) // _STRAY_SHARE), 0)
    outer = np.sort(np.partition(distance, bulk)[bulk:])
    gaps = np.flatnonzero((outer[1:] > _STRAY_GAP * outer[:-1]) & (outer[:-1] > 0))
    return distance > (outer[gaps[0]] if len(gaps) else np.inf)


def without_strays(xy: Array) -> Array:
    stray = strays(xy)
    return xy[~stray] if stray.any() else xy


def z_code(xy: Array, origin: Array, density: float) -> NDArray[np.int64]:
    """The place along the Z-order curve of each site's cell, with `density` cells to a metre from `origin`."""
    east, north = (((xy[:, k] - origin[k]) * density).astype(np.int64) for k in (0, 1))
    return _spread(east) | (_spread(north) << 1)


def typical_spacing(sites: Sites, neighbour: int = 1, quantile: float = 0.5) -> float:
    """A quantile of the distance from a site to its nearest neighbour, or its second or third nearest."""
    return float(np.quantile(sites.neighbour_distances[:, neighbour - 1], quantile))


def _spread(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Put a zero between each two bits."""
    for shift, mask in (
        (16, 0x0000FFFF0000FFFF),
        (8, 0x00FF00FF00FF00FF),
        (4, 0x0F0F0F0F0F0F0F0F),
        (2, 0x3333333333333333),
        (1, 0x5555555555555555),
    ):
        bits = (bits | (bits << shift)) & mask
    return bits
