"""The tables and the metadata that describe a fit, for `Model` and for the files that are written."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from cfgeo._core.arrays import Array
from cfgeo._core.columns import check_breaks, check_exceed
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.hurdle import PRESENCE
from cfgeo._fit.rates import counted_name, exposure_name
from cfgeo._version import __version__

_UPPER_TAIL = 0.975  # of a two-sided 95 % interval


def coefficient_table(fitted: Fitted) -> pd.DataFrame:
    """The model's estimates, with z-tests and 95 % intervals."""
    if fitted.parts:
        return _by_part(coefficient_table, fitted)
    return _wald_table(fitted.formula.coefficient_names, fitted.fit.estimate.beta, fitted.fit.estimate.se)


def glm_coefficient_table(fitted: Fitted) -> pd.DataFrame:
    """The same for the plain GLM."""
    if fitted.parts:
        return _by_part(glm_coefficient_table, fitted)
    return _wald_table(fitted.formula.coefficient_names, fitted.fit.glm.beta, np.sqrt(np.diag(fitted.fit.glm.cov)))


def scale_table(fitted: Fitted) -> pd.DataFrame:
    """A row per bandwidth tried, coarsest first."""
    if fitted.parts:
        return _by_part(scale_table, fitted)
    table = fitted.fit.estimate.scales
    return pd.DataFrame({name: getattr(table, name) for name in ("bandwidth", "knots", "accepted", "sd", "loss")})


def variance_table(fitted: Fitted) -> pd.DataFrame:
    """A row per penalised term, the field first."""
    if fitted.parts:
        return _by_part(variance_table, fitted)
    sizes = fitted.fit.estimate.sizes
    values = {"sd": [size.sd for size in sizes], "edf": [size.edf for size in sizes]}
    return pd.DataFrame(values, index=pd.Index([size.name for size in sizes], name="term"), dtype=float)


def output_metadata(
    fitted: Fitted, level: float, breaks: Sequence[float] | None, exceed: float | None
) -> dict[str, str]:
    """The metadata that every output carries."""
    edges = sorted(check_breaks(breaks) or (fitted.default_break,))
    return {
        "formula": fitted.formula.parsed.text,
        **({PRESENCE: fitted.parts[PRESENCE].formula.parsed.text} if fitted.parts else {}),
        "response": counted_name(fitted),
        **_rate_metadata(fitted, exceed),
        "family": fitted.family.name,
        "link": fitted.family.link_name,
        "method": fitted.fit.options.method,
        "level": f"{level:g}",
        "breaks": ", ".join(f"{edge:.10g}" for edge in edges),
        **({} if exceed is None else {"exceed": f"{check_exceed(exceed):.10g}"}),
        "cfgeo_version": __version__,
    }


def _rate_metadata(fitted: Fitted, exceed: float | None) -> dict[str, str]:
    """What the rates are per, and what `exceed` is a threshold of, if not of `pred`."""
    unit = fitted.rate_unit
    entries = {
        "exposure": exposure_name(fitted),
        "per": unit.per and f"{unit.per:.10g}",
        "overall_rate": unit.overall and f"{unit.overall * (unit.per or 1.0):.10g}",
        "exceed_of": exceed is not None and (unit.judged or (fitted.formula.has_offset and "rate")),
    }
    return {name: str(text) for name, text in entries.items() if text}


def result_tables(fitted: Fitted) -> dict[str, pd.DataFrame]:
    """The tables that go into a GeoPackage beside the features."""
    scales = scale_table(fitted)
    if fitted.parts:
        scales = scales.reset_index("part").reset_index(drop=True)
    tables = {"coefficients": coefficient_table(fitted).reset_index(), "scales": scales}
    if any(part.problem.terms for part in fitted.parts.values() or [fitted]):
        tables["variances"] = variance_table(fitted).reset_index()
    return tables


def _by_part(table: Callable[[Fitted], pd.DataFrame], hurdle: Fitted) -> pd.DataFrame:
    """The tables of a hurdle's parts, one under the other, with the part's name as the first level of the index."""
    return pd.concat({name: table(part) for name, part in hurdle.parts.items()}, names=["part"])


def _wald_table(names: Sequence[str], beta: Array, se: Array) -> pd.DataFrame:
    """Of the first coefficients, which have these `names`; the others are penalised."""
    beta = beta[: len(names)]
    se = se[: len(names)]
    with np.errstate(divide="ignore", invalid="ignore"):
        z = beta / se
    margin = special.ndtri(_UPPER_TAIL) * se
    values = {"estimate": beta, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame(values | {"lower": beta - margin, "upper": beta + margin}, index=pd.Index(names, name="term"))
