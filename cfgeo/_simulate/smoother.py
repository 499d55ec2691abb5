"""Kernel averages of noise over the simulated square."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from cfgeo._core.arrays import Array
from cfgeo._simulate.sites import SIDE

_STEPS = (3, 12)  # of the lattice to a bandwidth: the fewest that are accurate, and as many as help
_FEWEST_NODES = 200  # along the side of the square, however wide the kernel
_CHEAP_NODES = 2000  # up to this many, the FFT takes next to no time
_MOST_NODES = 8000  # bounds the memory
_MARGIN = 10  # bandwidths between opposite edges, over which the kernel falls to 5e-5
_SPARE_NODES = 4  # for the corners of the cells at the edges
_CUT_OFF = 30  # bandwidths; farther weights are held at exp(-30), clear of float32's underflow


class Smoother:
    """Sums over all pairs of sites with the weights `exp(-distance / bandwidth)`, in O(n log n).

    Values are spread bilinearly onto a periodic lattice, convolved by FFT and read back bilinearly.
    """

    def __init__(self, sites: Array, bandwidth: float) -> None:
        step = min(bandwidth / _STEPS[0], max(bandwidth / _STEPS[1], SIDE / _CHEAP_NODES), SIDE / _FEWEST_NODES)
        step = max(step, SIDE / _MOST_NODES)
        margin = min(_MARGIN * bandwidth, SIDE)  # keeps opposite edges apart
        self.size = fft.next_fast_len(int((SIDE + margin) / step) + _SPARE_NODES, real=True)
        lag = (np.minimum(np.arange(self.size), np.arange(self.size, 0, -1)) * (step / bandwidth)).astype(np.float32)
        kernel = np.exp(-np.minimum(np.hypot(lag[:, None], lag), _CUT_OFF))
        self.spectrum = fft.rfft2(kernel).real.copy()

        fraction, cell = np.modf(sites / step)
        self.node = (cell[:, 0] * self.size + cell[:, 1]).astype(np.intp)
        self.u, self.v = fraction.T.astype(np.float32)
        # The lattice blunts the kernel's peak, so each site's weight on itself is topped up to 1.
        p = 2 * self.u * (1 - self.u)
        q = 2 * self.v * (1 - self.v)
        self.top_up = 1 - (1 - p) * (1 - q) - (p + q - 2 * p * q) * kernel[0, 1] - p * q * kernel[1, 1]
        self.total = self._sums(np.ones(len(sites)))

    def average(self, values: Array) -> Array:
        return self._sums(values) / self.total

    def field(self, rng: np.random.Generator) -> Array:
        """The paper's field: an average of noise drawn at the sites."""
        return standardise(self.average(rng.normal(size=len(self.node))))

    def stationary_field(self, rng: np.random.Generator) -> Array:
        """A field from noise drawn everywhere, which is as rough in a hole as in a town."""
        return standardise(self._convolve(rng.standard_normal(self.size**2, dtype=np.float32)))

    def _corners(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for row, across in ((0, 1 - self.u), (self.size, self.u)):
            for column, along in ((0, 1 - self.v), (1, self.v)):
                yield self.node + (row + column), across * along

    def _sums(self, values: Array) -> Array:
        lattice = np.zeros(self.size**2, np.float32)
        for node, share in self._corners():
            np.add.at(lattice, node, share * values.astype(np.float32))
        return self._convolve(lattice) + self.top_up * values

    def _convolve(self, lattice: np.ndarray) -> Array:
        shape = (self.size, self.size)
        spectrum = fft.rfft2(lattice.reshape(shape))
        spectrum *= self.spectrum
        smooth = fft.irfft2(spectrum, shape, overwrite_x=True).ravel()
        result = np.zeros(len(self.node))
        for node, share in self._corners():
            result += share * smooth[node]
        return result


def standardise(values: Array) -> Array:
    return (values - values.mean()) / values.std()
