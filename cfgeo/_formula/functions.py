"""Every function that a formula may call.

A function's signature is its grammar. Parameters annotated `Array` take expressions, the others take constants.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline
from formulaic.transforms import poly as orthogonal_polynomials
from numpy.typing import NDArray
from scipy import special

from cfgeo._formula.notices import warn_once
from cfgeo.errors import InputError

Array = NDArray[np.float64]

MAX_DEGREE = 10  # of a polynomial or a spline; a higher one is a slip, and ill-conditioned
MAX_SPLINE_COLUMNS = 100  # far more than an unpenalised spline can use

_MAX_DIGITS = 15  # all that a float64 holds


def _unary(function: Callable[[Array], Array]) -> Callable[..., Array]:
    def call(x: Array) -> Array:
        return function(x)

    return call


def _binary(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def call(x: Array, y: Array) -> Array:
        return function(x, y)

    return call


def _log(x: Array, base: Array | None = None) -> Array:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    return np.clip(x, lower, upper)


def _round(x: Array, digits: int = 0) -> Array:
    return np.round(x, _whole("digits", digits, -_MAX_DIGITS, _MAX_DIGITS))


_NUMPY = "log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan tanh radians"
_RENAMED = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh", "ceiling": "ceil"}

ROW_WISE: dict[str, Callable[..., Array]] = {
    "I": _unary(np.asarray),
    "log": _log,
    **{name: _unary(getattr(np, name)) for name in (*_NUMPY.split(), *_RENAMED.values())},
    **{name: _unary(getattr(np, numpy_name)) for name, numpy_name in _RENAMED.items()},
    **dict.fromkeys(("logit", "qlogis"), _unary(special.logit)),
    **dict.fromkeys(("expit", "plogis"), _unary(special.expit)),
    **dict.fromkeys(("pmin", "minimum"), _binary(np.minimum)),
    **dict.fromkeys(("pmax", "maximum"), _binary(np.maximum)),
    **dict.fromkeys(("ifelse", "where"), _ifelse),
    "power": _binary(np.power),
    "clip": _clip,
    "round": _round,
}


# These learn from the training rows. `state` is an empty list that they fill then, and that list ever after.


def _scale(state: list[float], x: Array, center: bool | float = True, scale: bool | float = True) -> Array:
    if not state:
        middle = float(x.mean() if center is True else center)
        spread = np.sqrt(((x - middle) ** 2).sum() / max(len(x) - 1, 1)) if scale is True else scale
        state += [middle, float(spread) or 1.0]
    middle, spread = state
    return (x - middle) / spread


def _center(state: list[float], x: Array) -> Array:
    return _scale(state, x, scale=False)


def _poly(state: list[float], x: Array, degree: int = 1, raw: bool = False) -> Array:
    degree = _whole("The degree", degree, 1, MAX_DEGREE)
    if raw:
        state[:] = [degree]
        return x[:, None] ** np.arange(1, degree + 1)
    learnt: dict[str, Any] = {}
    if state:
        learnt = {"alpha": state[:degree], "norms2": state[degree:]}
    elif len(np.unique(x)) <= degree:
        raise InputError(f"it needs more than {degree} distinct values. Lower the degree")
    basis = np.asarray(orthogonal_polynomials(x, degree, _state=learnt))
    if not state:
        state += [float(learnt["alpha"][k]) for k in range(degree)]
        state += [float(learnt["norms2"][k]) for k in range(degree + 1)]
    return basis


def _bs(
    state: list[float], x: Array, df: int | None = None, knots: Sequence[float] | float | None = None, degree: int = 3
) -> Array:
    degree = _whole("The degree", degree, 1, MAX_DEGREE)
    if not state:
        state += [float(x.min()), *_inner_knots(x, df, knots, degree), float(x.max())]
    if len(state) + degree - 2 > MAX_SPLINE_COLUMNS:
        raise InputError(f"a spline is limited to {MAX_SPLINE_COLUMNS} columns. Use fewer knots")
    lower = state[0]
    upper = state[-1]
    x = np.where(np.isfinite(x), x, np.nan)
    if ((x < lower) | (x > upper)).any():
        warn_once(
            f"Some values under bs() lie outside the fitted range, {lower:g} to {upper:g}; the nearer end is used."
        )
    learnt = {"lower_bound": lower, "upper_bound": upper, "knots": [lower] * degree + state + [upper] * degree}
    return np.column_stack(list(basis_spline(np.clip(x, lower, upper), degree=degree, _state=learnt).values()))


def _inner_knots(x: Array, df: int | None, knots: Sequence[float] | float | None, degree: int) -> list[float]:
    if x.min() == x.max():
        raise InputError("its values are constant. Remove the term")
    if knots is None:
        count = 0 if df is None else _whole("df", df, degree, MAX_SPLINE_COLUMNS) - degree
        inner = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])
    elif df is None:
        inner = np.sort(np.array(knots, dtype=float, ndmin=1))
    else:
        raise InputError("give df or knots, not both")
    if ((inner <= x.min()) | (inner >= x.max())).any():
        raise InputError(f"its knots must lie strictly between {x.min():g} and {x.max():g}. Set knots=c(...)")
    return inner.tolist()


def _whole(what: str, value: Any, lowest: int, highest: int) -> int:
    if value not in range(lowest, highest + 1):
        raise InputError(f"{what} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


LEARNING: dict[str, Callable[..., Array]] = {"scale": _scale, "center": _center, "poly": _poly, "bs": _bs}
BASES = ("poly", "bs")  # several columns, so they cannot be part of an expression


def _factor(x: Array, ref: Any = None, levels: Any = None) -> None:
    """Categories, in the order of `levels`, with `ref` as the baseline."""


def _cbind(successes: Array, failures: Array) -> None:
    """A binomial response."""


# These mark a role, which the caller acts on.
MARKERS: dict[str, Callable[..., Any]] = {
    "factor": _factor,
    "cbind": _cbind,
    "offset": _unary(np.asarray),
    "as.numeric": _unary(np.asarray),
}

SYNONYMS = {"C": "factor", "as.factor": "factor", "relevel": "factor", "standardize": "scale"}
FUNCTIONS = ROW_WISE | LEARNING | MARKERS
