"""The names of the prediction columns, and the checks of what a caller asks for."""

from collections.abc import Collection, Iterable, Sequence
from numbers import Real

import numpy as np

from cfgeo._core.result import Fit
from cfgeo.errors import InputError, option

Breaks = Sequence[float] | float | None

MEAN_COLUMNS = ("pred", "pred_sd", "pred_cv", "pred_lower", "pred_upper")
OBS_COLUMNS = ("obs_lower", "obs_upper")
RATE_COLUMNS = ("rate", "rate_lower", "rate_upper")
SCALE_COLUMNS = ("large_scale", "medium_scale", "small_scale")
SCALE_SD_COLUMNS = tuple(f"{name}_sd" for name in SCALE_COLUMNS)
TIME_COLUMNS = ("persistent", "trend")
ON_REQUEST = (*SCALE_SD_COLUMNS, "prior_share")
BARE_LINK = "bare_link"  # `link` without the offset, for the parts of a hurdle; no user is offered it

_FIELD_COLUMNS = ("field", "field_sd", *SCALE_COLUMNS, *TIME_COLUMNS, "site_effect", *ON_REQUEST)


def needs_covariates(names: Iterable[str]) -> bool:
    """Whether any of these columns needs more of a row than its place and its time."""
    return not all(name in _FIELD_COLUMNS or name.startswith("coef_") for name in names)


def needs_time(names: Iterable[str]) -> bool:
    """Whether any of these columns of a fit in time changes."""
    return not all(name in ("persistent", "site_effect") or name.startswith("coef_") for name in names)


def column_names(fit: Fit, has_offset: bool, breaks: Breaks = None, exceed: float | None = None) -> list[str]:
    """Every column that `predict` can give, in order. Those of `ON_REQUEST` come last."""
    lacks_medium = len(check_breaks(breaks)) < 2
    absent = {"p_exceed": exceed is None, "site_effect": not fit.has_site_effects}
    absent |= dict.fromkeys(RATE_COLUMNS, not has_offset)
    absent |= {"medium_scale": lacks_medium, "medium_scale_sd": lacks_medium}
    absent |= dict.fromkeys(TIME_COLUMNS, not fit.in_time)
    usual = (*MEAN_COLUMNS, *OBS_COLUMNS, *RATE_COLUMNS, "link", "link_sd", "field", "field_sd", *SCALE_COLUMNS)
    of_terms = (name for term in fit.estimate.terms for name in term.layer_names)
    return [
        name
        for name in (*usual, "p_exceed", *TIME_COLUMNS, "site_effect", *of_terms, *ON_REQUEST)
        if not absent.get(name)
    ]


def choose_columns(names: list[str], has_design: bool, columns: Collection[str] | None) -> list[str]:
    """Those of the `names` that are asked for; by default, all that can be had unasked."""
    if not has_design:
        names = [name for name in names if not needs_covariates([name])]
    if columns is None:
        return [name for name in names if name not in ON_REQUEST]
    if unknown := [name for name in columns if name not in names]:
        raise InputError(f"There is no layer {unknown[0]!r} here. Choose from: {', '.join(names)}.")
    return [name for name in names if name in columns]


def check_level(level: float) -> float:
    """Refuse a level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95 for 95 % intervals, not {level!r}.")
    return float(level)


def check_breaks(breaks: Breaks) -> tuple[float, ...]:
    """The breaks in descending order; none for None."""
    if breaks is None:
        return ()
    try:
        edges = np.atleast_1d(np.asarray(breaks, dtype=float))
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.shape not in ((1,), (2,)) or not (np.isfinite(edges) & (edges > 0)).all() or len(set(edges)) < len(edges):
        raise InputError(
            "breaks must be one or two different bandwidths in metres, as in "
            + option("breaks", [2000, 10000])
            + f", not {breaks!r}."
        )
    return tuple(sorted(edges.tolist(), reverse=True))


def check_exceed(exceed: float | None) -> float | None:
    """Refuse a threshold that is not one finite number."""
    if exceed is not None and (not isinstance(exceed, Real) or isinstance(exceed, bool) or not np.isfinite(exceed)):
        raise InputError(f"exceed must be one finite number, a threshold for the mean or the rate, not {exceed!r}.")
    return None if exceed is None else float(exceed)
