"""Simulated data with a known truth, after Eqs. 14-16 of Murakami et al., "Coarse-to-fine spatial GLMM"."""

from collections.abc import Iterator
from numbers import Integral, Real

import geopandas as gpd
import numpy as np
import shapely
from scipy import fft
from scipy.spatial import KDTree

from cfgeo._core.families import Array, get_family
from cfgeo.errors import InputError

DESIGNS = ("fine", "coarse", "multiscale", "clustered", "gap", "noise")
MAX_ROWS = 20_000_000

_SIDE = 10_000.0  # metres; one unit of the paper is a kilometre
_CRS = "EPSG:32654"
_CORNER = (380_000.0, 3_940_000.0)
_SLOPES = {"gaussian": (2.0, -0.5), "poisson": (2.0, -0.5), "binomial": (1.0, -0.5)}
_COMPONENTS = {"z_large": 3000.0, "z_medium": 800.0, "z_small": 300.0}
_NEIGHBOURS = 10


def simulate(
    design: str,
    n: int,
    *,
    family: str = "poisson",
    intercept: float = 0.5,
    n_test: int = 0,
    x1_bandwidth: float | None = None,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Simulate points in a 10 km square, with the truth that made them.

    The linear predictor is `intercept + 2 x1 - 0.5 x2 + z`; for binary data the slope of `x1` is 1. The field `z`
    is white noise averaged with the weights `exp(-distance / h)`, then rescaled to mean 0 and SD 1.

    Args:
        design: One of
            `"fine"` (h is the mean distance to the 10 nearest sites, so it shrinks as `n` grows),
            `"coarse"` (h = 2 km),
            `"multiscale"` (the sum of three fields of SD 1, with h = 3 km, 800 m and 300 m),
            `"clustered"` (four sites in five lie in towns),
            `"gap"` (the test sites lie in six holes, 2 km wide, that hold no training site) and
            `"noise"` (no field). The first three are the paper's.
        n: The number of training rows.
        family: `"poisson"`, `"binomial"` (0 or 1) or `"gaussian"` (noise of SD 1).
        intercept: The paper takes 0.5, and -1.5 for data with many zeros.
        n_test: The number of test rows, which follow the training rows.
        x1_bandwidth: In metres. Makes `x1` a smooth field (SD 0.5) with this h, which is hard to tell from `z`.
            By default both covariates are mostly noise, as in the paper's Eq. 15.
        seed: The same seed gives the same data.

    Returns:
        Points in EPSG:32654 with the columns `y`, `x1`, `x2` and `test`, and the truth: the mean `mu`, the linear
        predictor `link`, the field `z` and, for `"multiscale"`, its parts `z_large`, `z_medium` and `z_small`.
        `attrs` holds `simulated=True` and the true `coefficients`.

    Examples:
        >>> data = simulate("coarse", 500, n_test=100)
        >>> len(data[~data.test]), data.attrs["coefficients"]["x1"]
        (500, 2.0)
    """
    _check(design, n, family, intercept, n_test, x1_bandwidth, seed)
    rng = np.random.default_rng([seed, n, DESIGNS.index(design)])
    sites = _sites(design, n, n_test, rng)
    fine = _Smoother(sites, _neighbour_distance(sites[:n]))
    x1, x2 = (0.5 * fine.average(rng.normal(size=len(sites))) + 0.5 * rng.normal(size=len(sites)) for _ in range(2))
    fields = _fields(design, sites, fine, rng)
    del fine
    if x1_bandwidth is not None:
        x1 = 0.5 * _Smoother(sites, x1_bandwidth).field(rng)

    beta1, beta2 = _SLOPES[family]
    link = intercept + beta1 * x1 + beta2 * x2 + fields["z"]
    mu = get_family(family).link.inverse(link).copy()
    columns = {"y": _draw(family, mu, rng), "x1": x1, "x2": x2, "test": np.arange(len(sites)) >= n}
    columns |= {"mu": mu, "link": link, **fields}
    points = gpd.array.GeometryArray(shapely.points(sites + _CORNER), crs=_CRS)
    data = gpd.GeoDataFrame(columns, geometry=points, copy=False)
    data.attrs.update(simulated=True, coefficients={"Intercept": float(intercept), "x1": beta1, "x2": beta2})
    return data


def _check(design: str, n: int, family: str, intercept: float, n_test: int, bandwidth: float | None, seed: int) -> None:
    for name, choice, choices in (("design", design, DESIGNS), ("family", family, tuple(_SLOPES))):
        if choice not in choices:
            raise InputError(f"Cannot simulate the {name} {choice!r}. Choose one of: {', '.join(choices)}.")
    for name, count, least in (("n", n, _NEIGHBOURS + 1), ("n_test", n_test, 0), ("seed", seed, 0)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    if n + n_test > MAX_ROWS:
        raise InputError(f"Cannot simulate {n + n_test:,} rows: the limit is {MAX_ROWS:,}. Lower n or n_test.")
    if not isinstance(intercept, Real) or not abs(intercept) <= 25:
        raise InputError(f"intercept must be a number from -25 to 25, not {intercept!r}.")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 10 <= bandwidth <= _SIDE):
        raise InputError(f"x1_bandwidth must be from 10 to {_SIDE:,.0f} metres, not {bandwidth!r}.")


def _sites(design: str, n: int, n_test: int, rng: np.random.Generator) -> Array:
    if design == "gap":
        holes = KDTree(rng.uniform(0.1 * _SIDE, 0.9 * _SIDE, (6, 2)))
        return np.vstack([_by_holes(n, holes, False, rng), _by_holes(n_test, holes, True, rng)])
    sites = rng.uniform(0, _SIDE, (n + n_test, 2))
    if design == "clustered":
        centres, radii = rng.uniform(0.1 * _SIDE, 0.9 * _SIDE, (12, 2)), rng.uniform(100, 500, (12, 1))
        movers = np.flatnonzero(rng.random(len(sites)) < 0.8)
        town = rng.integers(len(centres), size=len(movers))
        homes = rng.normal(centres[town], radii[town])
        sites[movers] = _SIDE - np.abs(_SIDE - np.abs(homes))  # mirrored at the edges of the square
    return sites


def _by_holes(count: int, holes: KDTree, inside: bool, rng: np.random.Generator) -> Array:
    """Uniform sites that lie inside the holes, or outside them all."""
    sites = np.empty((0, 2))
    while len(sites) < count:
        batch = rng.uniform(0, _SIDE, (count + 1000, 2))
        sites = np.vstack([sites, batch[(holes.query(batch)[0] < 0.1 * _SIDE) == inside]])
    return sites[:count]


def _neighbour_distance(sites: Array) -> float:
    """The mean distance to the 10 nearest sites. The sites are in random order, so the first are a fair sample."""
    tree = KDTree(sites, leafsize=64, balanced_tree=False, compact_nodes=False)
    return float(tree.query(sites[:10_000], _NEIGHBOURS + 1)[0][:, 1:].mean())


def _fields(design: str, sites: Array, fine: "_Smoother", rng: np.random.Generator) -> dict[str, Array]:
    if design == "noise":
        return {"z": np.zeros(len(sites))}
    if design == "multiscale":
        parts = {name: _Smoother(sites, bandwidth).field(rng) for name, bandwidth in _COMPONENTS.items()}
        return {"z": np.sum(list(parts.values()), axis=0), **parts}
    if design in ("clustered", "gap"):
        rough, smooth = (_Smoother(sites, bandwidth).stationary_field(rng) for bandwidth in (80.0, 500.0))
        return {"z": _standardise(rough + smooth)}
    return {"z": (fine if design == "fine" else _Smoother(sites, 2000.0)).field(rng)}


def _draw(family: str, mu: Array, rng: np.random.Generator) -> np.ndarray:
    if family == "poisson":
        return rng.poisson(mu)
    return rng.binomial(1, mu) if family == "binomial" else rng.normal(mu)


def _standardise(values: Array) -> Array:
    return (values - values.mean()) / values.std()


class _Smoother:
    """Sums over all pairs of sites with the weights `exp(-distance / bandwidth)`, in O(n log n).

    Values are spread bilinearly onto a periodic lattice, convolved by FFT and read back bilinearly.
    """

    def __init__(self, sites: Array, bandwidth: float) -> None:
        # Twelve steps to a bandwidth where that is cheap, and three where it is not.
        step = min(bandwidth / 3, max(bandwidth / 12, _SIDE / 2000), _SIDE / 200)
        step = max(step, _SIDE / 8000)
        margin = min(10 * bandwidth, _SIDE)  # keeps opposite edges apart
        self.size = fft.next_fast_len(int((_SIDE + margin) / step) + 4, real=True)
        lag = (np.minimum(np.arange(self.size), np.arange(self.size, 0, -1)) * (step / bandwidth)).astype(np.float32)
        kernel = np.exp(-np.minimum(np.hypot(lag[:, None], lag), 30))
        self.spectrum = fft.rfft2(kernel).real.copy()

        fraction, cell = np.modf(sites / step)
        self.node = (cell[:, 0] * self.size + cell[:, 1]).astype(np.intp)
        self.u, self.v = fraction.T.astype(np.float32)
        # The lattice blunts the kernel's peak, so each site's weight on itself is topped up to 1.
        p, q = 2 * self.u * (1 - self.u), 2 * self.v * (1 - self.v)
        self.top_up = 1 - (1 - p) * (1 - q) - (p + q - 2 * p * q) * kernel[0, 1] - p * q * kernel[1, 1]
        self.total = self._sums(np.ones(len(sites)))

    def average(self, values: Array) -> Array:
        return self._sums(values) / self.total

    def field(self, rng: np.random.Generator) -> Array:
        """The paper's field: an average of noise drawn at the sites."""
        return _standardise(self.average(rng.normal(size=len(self.node))))

    def stationary_field(self, rng: np.random.Generator) -> Array:
        """A field from noise drawn everywhere, which is as rough in a hole as in a town."""
        return _standardise(self._convolve(rng.standard_normal(self.size**2, dtype=np.float32)))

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
