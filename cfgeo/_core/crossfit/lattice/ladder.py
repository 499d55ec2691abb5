"""The ladder of scales: which lattices there are, and which of them share a variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfgeo._core.arrays import Array
from cfgeo._core.crossfit.lattice.kernels import ROW
from cfgeo._core.sites import Sites, typical_spacing, without_strays

# Both by `sharp`. The bandwidth, in cells, is the h of the exp(-d^2 / h^2) with the tapered kernel's spread, or of the
# exp(-d / h) with its slope. The mean square is the sum of a site's squared knot weights, averaged over the cell.
_BANDWIDTH = {False: (2 / 3) ** 0.5, True: 0.5}
_MEAN_SQUARE = {False: 0.2211, True: 0.3698}

_SMALL = 8192  # sites: up to here a fit takes so little time that finer lattices are worth trying
_EXTENT_SAMPLE = 4096  # sites along the curve, which find the extent to within a few per cent


@dataclass(frozen=True)
class Ladder:
    """Lattices with cells of `spacing` metres, coarsest first, that share the corner `origin`."""

    origin: Array
    spacing: Array
    sharp: bool  # the exponential kernel, not the Gaussian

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
        return np.clip(xy, self.origin, self.origin + self.spacing[-1] * (ROW - 5))


def build_ladder(sites: Sites, decay: float, sharp: bool) -> Ladder:
    """From the extent of the data down to the distance between neighbouring sites.

    The ladder hangs from its fine end and strays do not count in the extent, so they change neither.
    """
    count = len(sites.xy)
    finest = typical_spacing(sites, neighbour=min(3, count - 1))
    if count <= _SMALL:  # the closest pairs still have something to say, and one more octave costs little
        finest = min(finest, max(finest / 2, typical_spacing(sites, quantile=0.1)))
    if len(sites.of_row) >= count * (2 if count <= _SMALL else 16):  # repeats tell what belongs to one site alone
        finest = typical_spacing(sites) / 4
    finest = max(finest, sites.side / (ROW // 8))
    extent = max(float(np.ptp(without_strays(sites.xy[:: count // _EXTENT_SAMPLE + 1]), axis=0).max()), finest)
    levels = max(2, 1 + int(np.log(finest / extent) / np.log(decay)))
    spacing = finest / decay ** np.arange(levels - 1.0, -1, -1)
    # The corner is far enough away to leave keys for knots and new sites on every side. The odd fraction keeps
    # gridded sites off the cells' edges, where rounding would decide their order and with it the random folds.
    return Ladder(sites.origin - finest * (ROW // 2 + 0.382), spacing, sharp)


def _hats(centres: Array, levels: int) -> Array:
    """(levels, centres): weights of linear interpolation."""
    return np.column_stack([np.interp(np.arange(levels), centres, unit) for unit in np.eye(len(centres))])
