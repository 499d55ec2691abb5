"""Simulated data with a known truth, after Eqs. 14-16 of Murakami et al., "Coarse-to-fine spatial GLMM"."""

from numbers import Integral, Real

import geopandas as gpd
import numpy as np
import shapely

from cfgeo._core.families import get_family
from cfgeo._simulate.sites import NEIGHBOURS, SIDE, draw_sites, neighbour_distance
from cfgeo._simulate.smoother import Smoother
from cfgeo._simulate.truth import draw_fields, draw_responses
from cfgeo.errors import InputError

DESIGNS = ("fine", "coarse", "multiscale", "clustered", "gap", "noise")
MAX_ROWS = 20_000_000  # more would take many GB of memory

_CRS = "EPSG:32654"  # UTM zone 54 north; any CRS in metres would do
_CORNER = (380_000.0, 3_940_000.0)  # the square's south-west corner, well inside that zone
_SLOPES = {"gaussian": (2.0, -0.5), "poisson": (2.0, -0.5), "binomial": (1.0, -0.5)}  # of x1 and x2, as in the paper
_MAX_INTERCEPT = 25  # keeps a Poisson mean within what numpy can draw from
_MIN_BANDWIDTH = 10  # metres; the smoother's lattice resolves no less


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

    Raises:
        InputError: If the design or the family is unknown, or a number is out of range.

    Examples:
        >>> data = simulate("coarse", 500, n_test=100)
        >>> len(data[~data.test]), data.attrs["coefficients"]["x1"]
        (500, 2.0)
    """
    _check(design, n, family, intercept, n_test, x1_bandwidth, seed)
    rng = np.random.default_rng([seed, n, DESIGNS.index(design)])
    sites = draw_sites(design, n, n_test, rng)
    fine = Smoother(sites, neighbour_distance(sites[:n]))
    x1, x2 = (0.5 * fine.average(rng.normal(size=len(sites))) + 0.5 * rng.normal(size=len(sites)) for _ in range(2))
    fields = draw_fields(design, sites, fine, rng)
    del fine
    if x1_bandwidth is not None:
        x1 = 0.5 * Smoother(sites, x1_bandwidth).field(rng)

    beta1, beta2 = _SLOPES[family]
    link = intercept + beta1 * x1 + beta2 * x2 + fields["z"]
    mu = get_family(family).link.inverse(link).copy()
    columns = {"y": draw_responses(family, mu, rng), "x1": x1, "x2": x2, "test": np.arange(len(sites)) >= n}
    columns |= {"mu": mu, "link": link, **fields}
    points = gpd.array.GeometryArray(shapely.points(sites + _CORNER), crs=_CRS)
    data = gpd.GeoDataFrame(columns, geometry=points, copy=False)
    data.attrs.update(simulated=True, coefficients={"Intercept": float(intercept), "x1": beta1, "x2": beta2})
    return data


def _check(design: str, n: int, family: str, intercept: float, n_test: int, bandwidth: float | None, seed: int) -> None:
    for name, choice, choices in (("design", design, DESIGNS), ("family", family, tuple(_SLOPES))):
        if choice not in choices:
            raise InputError(f"Cannot simulate the {name} {choice!r}. Choose one of: {', '.join(choices)}.")
    for name, count, least in (("n", n, NEIGHBOURS + 1), ("n_test", n_test, 0), ("seed", seed, 0)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    if n + n_test > MAX_ROWS:
        raise InputError(f"Cannot simulate {n + n_test:,} rows: the limit is {MAX_ROWS:,}. Lower n or n_test.")
    if not isinstance(intercept, Real) or not abs(intercept) <= _MAX_INTERCEPT:
        raise InputError(f"intercept must be a number from -{_MAX_INTERCEPT} to {_MAX_INTERCEPT}, not {intercept!r}.")
    if bandwidth is not None and not (isinstance(bandwidth, Real) and _MIN_BANDWIDTH <= bandwidth <= SIDE):
        raise InputError(f"x1_bandwidth must be from {_MIN_BANDWIDTH} to {SIDE:,.0f} metres, not {bandwidth!r}.")
