"""The ladder of scales: which lattices there are, and which of them share a variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.crossfit.lattice.stretch import Stretch
from cfgeo._core.crossfit.lattice.towns import Towns
from cfgeo._core.sites import Sites, typical_spacing, without_strays

# Both by `sharp`. The bandwidth, in cells, is the h of the exp(-d^2 / h^2) with the tapered kernel's spread, or of the
# exp(-d / h) with its slope. The mean square is the sum of a site's squared knot weights, averaged over the cell.
_BANDWIDTH = {False: (2 / 3) ** 0.5, True: 0.5}
_MEAN_SQUARE = {False: 0.2211, True: 0.3698}

_SMALL = 8192  # sites: up to here a fit takes so little time that finer lattices are worth trying
_WELL_READ = 4  # rows at a site: another octave then has no more knots to a row than usual
_FEW = 2000  # sites: up to here every one can have its own knots on the lattices of the towns
_ODD = 0.382  # of a cell: keeps gridded sites off the cells' edges, where rounding would decide their order and folds
_ROUNDING = 0.999  # of a spacing
_EXTENT_SAMPLE = 4096  # sites along the curve, which find the extent to within a few per cent


@dataclass(frozen=True)
class Ladder:
    """Lattices with cells of `spacing` metres, coarsest first, that share the corner `origin`."""

    origin: Array
    spacing: Array
    sharp: bool  # the exponential kernel, not the Gaussian
    towns: Towns | None = None  # if only they lie on the finest levels
    stretch: Stretch | None = None  # if so, the origin and the towns are in its coordinates

    def place(self, xy: Array) -> Array:
        """From the map's coordinates to the lattices'."""
        return xy if self.stretch is None else self.stretch.forward(xy)

    def on_map(self, placed: Array) -> Array:
        """The reverse of `place`."""
        return placed if self.stretch is None else self.stretch.backward(placed)

    def depth(self, xy: Array) -> NDArray[np.uint16] | None:
        """The number of levels that each site lies on; None if all lie on all."""
        if self.towns is None:
            return None
        finest = self.spacing[-1] * 2.0 ** np.arange(len(self.towns.squares), -1, -1)
        by_halvings = (self.spacing > _ROUNDING * finest[:, None]).sum(axis=1).astype(np.uint16)
        return by_halvings[self.towns.halvings(self.place(xy))]

    @property
    def bandwidth(self) -> Array:
        return self.spacing * _BANDWIDTH[self.sharp]

    @cached_property
    def octaves(self) -> list[int]:
        """Levels about a halving apart, the finest among them. At the default decay these are all the levels."""
        count = len(self.spacing)
        stride = max(1, round(1 / np.log2(self.spacing[0] / self.spacing[1])))
        return list(range((count - 1) % stride, count, stride))

    def by_octave(self, variance: Array) -> Array:
        """Hand each level's variance to the nearest octaves."""
        return _hats(np.array(self.octaves), len(self.spacing)).T @ variance

    @cached_property
    def bands(self) -> Array:
        """(levels, bands): how each estimated variance is shared out."""
        count = max(len(self.octaves), 2)
        shares = _hats(np.linspace(0, len(self.spacing) - 1, count), len(self.spacing))
        return shares / shares.sum(axis=0)

    @property
    def mean_square(self) -> float:
        return _MEAN_SQUARE[self.sharp]

    def knot_variance(self, variance: Array) -> Array:
        """The prior variance of one knot, when its level has `variance` at a site."""
        return variance / self.mean_square

    def clip(self, xy: Array) -> Array:
        """Pull in sites so remote that the finest lattice has no key for their cell."""
        placed = self.place(xy)
        cell = self.spacing[-1]  # a margin for the rounding of the way back
        inside = np.clip(placed, self.origin + cell, self.origin + cell * (ROW - 6))
        return np.where((inside == placed).all(axis=1, keepdims=True), xy, self.on_map(inside))


def build_ladder(sites: Sites, decay: float, sharp: bool, repeated: bool = False, rows: int = 0) -> Ladder:
    """From the extent of the data down to the distance between neighbouring sites, and further in towns.

    The ladder hangs from its fine end and strays do not count in the extent, so they change neither. Where
    sites are `repeated`, every row lies on every level. `rows` is their number, if the field is static.
    """
    count = len(sites.xy)
    usual = typical_spacing(sites, neighbour=min(3, count - 1))
    finest = usual
    if goes_finer(count, rows):  # the closest pairs still have something to say, and one more octave costs little
        finest = min(usual, max(usual / 2, typical_spacing(sites, quantile=0.1)))
    least = sites.side / (ROW // 8)
    finest = max(finest, least)
    extent = max(float(np.ptp(without_strays(sites.xy[:: count // _EXTENT_SAMPLE + 1]), axis=0).max()), finest)
    towns = Towns.find(sites.xy, towns_corner(sites.origin, usual), max(usual, least), int(np.log2(finest / least)))
    ladder = hang_ladder(sites.origin, finest / 2 ** len(towns.squares), extent, decay, sharp)
    return replace(ladder, towns=towns) if towns.squares and count > _FEW and not repeated else ladder


def goes_finer(sites: int, rows: int) -> bool:
    """Whether the ladder of so many sites may have an octave below their usual spacing."""
    return sites <= _SMALL or rows >= _WELL_READ * sites


def hang_ladder(corner: Array, finest: float, extent: float, decay: float, sharp: bool) -> Ladder:
    """From the `finest` spacing up to the `extent` of sites whose south-west corner is given."""
    levels = max(2, 1 + int(np.log(finest / extent) / np.log(decay)))
    spacing = finest / decay ** np.arange(levels - 1.0, -1, -1)
    # The corner is far enough away to leave keys for knots and new sites on every side.
    return Ladder(corner - finest * (ROW // 2 + _ODD), spacing, sharp)


def towns_corner(corner: Array, spacing: float) -> Array:
    """The origin of the towns' squares, for sites with that `corner` and usual `spacing`."""
    return corner - spacing * _ODD


def _hats(centres: Array, levels: int) -> Array:
    """(levels, centres): weights of linear interpolation."""
    return np.column_stack([np.interp(np.arange(levels), centres, unit) for unit in np.eye(len(centres))])
