"""From the zones' table to the arrays of a fit: which rows are used, and why others are not."""

from dataclasses import replace

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from cfgeo._core.areal.pieces import Pieces
from cfgeo._core.areal_engine import zone_problem
from cfgeo._core.arrays import Array, Bools
from cfgeo._core.families import Family
from cfgeo._core.methods import only_by_default
from cfgeo._core.types import Options, Problem
from cfgeo._fit import screening, timing
from cfgeo._fit.areas.reading import SUPPORT, check_size
from cfgeo._fit.requests import requests_of
from cfgeo._fit.slips import class_codes, missing_values, offsets
from cfgeo._fit.support.cutting import Cut, Cutter
from cfgeo._fit.support.units import Support
from cfgeo._fit.term_checks import refuse_bad_terms, warn_of_doubtful_terms
from cfgeo._fit.training import Selection, Training, checked_response, refuse_misplaced_trials, warn_if_fractional
from cfgeo._formula import FittedFormula, Formula, columns
from cfgeo._formula.design import total_offset
from cfgeo._formula.evaluate import require_finite
from cfgeo.errors import InputError, name_rows, option, warn


def refuse_what_is_not_built(parsed: Formula, family: Family, options: Options, has_weights: bool) -> None:
    if options.method == "holdout":
        raise only_by_default("A fit to totals over fine units")
    if not family.adds_up:
        raise InputError(
            SUPPORT + f" works with the poisson, negbin, gaussian and binomial families, not {family.name}."
        )
    if family.link_name == "log" and not family.is_count:
        raise InputError(
            SUPPORT + " takes Gaussian means with the identity link only. Leave " + option("link") + " out."
        )
    if parsed.slopes:
        raise InputError(f"{parsed.slopes[0].name} cannot be combined with " + SUPPORT + ". Give it a plain slope.")
    if has_weights and family.is_count:
        raise InputError(option("weights") + " cannot be combined with " + SUPPORT + " for totals. Use an offset.")


def with_summed_trials(zones: GeoDataFrame, support: Support, parsed: Formula) -> GeoDataFrame:
    """A zone that lacks its trials has those of its units, to the nearest whole number."""
    units = support.units.table
    names = parsed.response.variables
    for name in names[1:] if parsed.has_trials else ():
        if name not in zones.columns and name in units.columns:
            sums = np.rint(support.shares @ np.nan_to_num(columns.numbers(units[name])))
            zones[name] = np.append(sums, np.nan)[support.place]
    return zones


def prepare_zones(
    cutter: Cutter, weights: Array | None, weights_column: str | None, quiet: bool
) -> tuple[Training, Pieces]:
    """The zones as points, and their pieces. `weights` are the zones' own."""
    parsed = cutter.parsed
    family = cutter.family
    support = cutter.support
    refuse_misplaced_trials(parsed, family)
    _check_weights(cutter, weights)
    table = pd.DataFrame(cutter.zones[list(dict.fromkeys([*parsed.response.variables, *cutter.of_zones]))])
    times = None if cutter.time is None else cutter.time.of_rows(cutter.zones)
    table = timing.for_formula(cutter.time, parsed, table)
    rows = Selection(table.index)
    rows.leave_out(support.place < 0, "no geometry")
    rows.leave_out_incomplete(table, parsed, cutter.time, times, weights, weights_column, quiet)
    y, trials = checked_response(parsed, table, family, None, rows)
    sizes = cutter.unit_counts
    check_size(sizes[rows.used].sum())
    _leave_out_empty(rows, sizes == 0, y, cutter, "no units")
    cut = cutter.cut(np.flatnonzero(rows.used))
    _check_units(cut, cutter)
    unexposed = np.zeros(len(table), bool)
    unexposed[cut.rows[~cut.is_filled]] = True
    _leave_out_empty(rows, unexposed, y, cutter, "zero exposure")
    rows.require_enough()
    cut = cut.only(cut.is_filled)

    formula = FittedFormula.learn(parsed, cut.table)
    design = formula.design(cut.table)
    require_finite(design, "A product of terms", cut.table.index)
    formula, design = screening.without_repeated_lines(formula, design)
    pieces = cut.pieces(support, formula, family, design)
    precision = cutter.precision(cut, weights)
    problem = Problem(pieces.xy, design, np.array(rows.take(y)), pieces.offset, precision, family, requests_of(formula))
    problem = zone_problem(problem, pieces)
    time = cutter.time
    if time is not None and times is not None:
        time = timing.settled(time, rows.take(times), rows.take(table.index), quiet)
        problem = timing.in_time(problem, rows.take(times))
    if problem.support == "binary":
        raise InputError(
            "Every share is 0 or 1. With " + SUPPORT + " a binomial response is the share of a zone's trials: write "
            "cbind(successes, failures)."
        )
    unseen = np.zeros(len(design))  # a piece has no response of its own
    on_pieces = Problem(pieces.xy, design, unseen, pieces.offset, unseen + 1, family, problem.terms, pieces.inputs)
    refuse_bad_terms(formula, cut.table, on_pieces)
    screening.require_identifiable(on_pieces, formula.term_names)
    _require_contrast(problem, formula)
    if not quiet:
        warn_if_fractional(problem, rows.take(trials), parsed, rows.take(table.index))
        _warn_of_slips(cutter, cut, problem, on_pieces)
        warn_of_doubtful_terms(formula, cut.table, on_pieces)
        rows.warn_of_left_out()
    return Training(formula, problem, rows.used, rows.left_out, time), pieces


def _leave_out_empty(rows: Selection, empty: Bools, y: Array, cutter: Cutter, reason: str) -> None:
    """A zone with no cases and nobody to have them says nothing. One with cases is a fault in the data."""
    if not cutter.family.is_linear:
        cure: str = "Check that the units of " + SUPPORT + " cover them, or remove those rows."
        if reason != "no units":
            cure = "Correct the exposure of their units, or remove those rows."
        rows.refuse(empty & (y != 0), f"{cutter.parsed.response.text} is not 0, yet the zone has {reason},", cure)
    rows.leave_out(empty, reason)


def _check_units(cut: Cut, cutter: Cutter) -> None:
    offset = " + ".join(expression.text for expression in cutter.parsed.offsets)
    faults = {f"{offset} is infinite or undefined": ~np.isfinite(cut.offset)}
    faults["The weight is negative or infinite"] = ~((cut.mass > 0) & (cut.mass < np.inf))
    for fault, wrong in faults.items():
        if wrong.any():
            zones = cutter.zones.index[cut.rows]
            raise InputError(f"{fault} in some units of {name_rows(zones, cut.total(wrong * 1.0) > 0)}. Correct them.")


def _check_weights(cutter: Cutter, weights: Array | None) -> None:
    if cutter.parsed.has_trials and weights is not None:
        raise InputError("With " + SUPPORT + " and cbind, " + option("weights") + " must name a column of the units.")
    if cutter.family.is_proportion and not (cutter.parsed.has_trials or cutter.has_own_mass or weights is not None):
        cure = "Write cbind(successes, failures), or name the trials with " + option("weights") + "."
        raise InputError("With " + SUPPORT + " a share needs its trials. " + cure)


def _require_contrast(zones: Problem, formula: FittedFormula) -> None:
    """Refuse a term that the units tell apart from the others, but not the zones' means."""
    kept = screening.independent_columns(zones.design[:, zones.fixed])
    if lost := [name for column, name in enumerate(formula.coefficient_names) if column not in kept]:
        raise InputError(
            f"The zones cannot show the effect of {lost[0]}: its mean is the same in all, or follows from the other "
            "terms' means. Remove it."
        )


def _warn_of_slips(cutter: Cutter, cut: Cut, zones: Problem, on_pieces: Problem) -> None:
    """Those of an ordinary fit. An offset is judged by the zones' sums."""
    parsed = cutter.parsed
    units = cutter.support.units
    own = [name for name in parsed.variables if name in units.table.columns]
    missing_values.warn_of_codes(parsed, units.table[own], None, None, cutter.support.covered > 0)
    if name := cutter.spread:
        warn(
            f"Only the zones have {name!r}, so it is spread evenly over each zone's area. For a map that follows where "
            "people are, give the units their own, such as a raster of head counts."
        )
    class_codes.warn_if_numeric(parsed, cut.table, on_pieces)
    numeric = [name for name in parsed.offset_variables if columns.holds_numbers(cut.table[name])]
    if numeric == parsed.offset_variables and cutter.family.is_count:
        sums = pd.DataFrame({name: cut.total(cut.part * columns.numbers(cut.table[name])) for name in numeric})
        offsets.warn_of_slips(parsed, sums, replace(zones, offset=total_offset(parsed, sums)))
