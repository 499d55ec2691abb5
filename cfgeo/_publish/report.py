"""A model on one HTML page that needs no network: data, model, effects, maps, checks and methods."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from cfgeo._diagnostics.checks import run_checks
from cfgeo._diagnostics.verdicts import Check
from cfgeo._fit.fitted import Fitted
from cfgeo._fit.rates import has_exposure
from cfgeo._io.atomic import PathLike, atomic_write, expanded
from cfgeo._io.write.captions import SLOPE_PREFIX, kilometres
from cfgeo._plot import charts
from cfgeo._plot.canvas import new_figure
from cfgeo._plot.effects import plot_effects
from cfgeo._plot.mapping import Atlas
from cfgeo._plot.multiples import any_maps
from cfgeo._plot.scene import Scene, scene_of
from cfgeo._predict.grid_values import GridValues
from cfgeo._predict.hurdle import predictor_of
from cfgeo._publish import methods
from cfgeo._publish.markup import page, paragraph, picture, table, wide
from cfgeo._report.effects import effect_variables
from cfgeo._report.hurdle import summarise_hurdle
from cfgeo._report.ratios import kind_of_ratio, ratio_table
from cfgeo._report.summary import summarise
from cfgeo._report.typeset import Row
from cfgeo.errors import InputError, some

_WIDTH = 10.0  # inches, of a figure across the page
_CHART_HEIGHT = 3.8
_MAX_EFFECTS = 12  # panels; the table of coefficients has them all
_ROWS_PER_MAP = 10  # on average; with fewer at each time, a map of one time shows nothing
_VARIABLE_HEADER = ("Variable", "Least", "Median", "Mean", "Greatest")


def write_report(
    fitted: Fitted,
    path: PathLike,
    *,
    title: str | None = None,
    grid: GridValues | None = None,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
) -> Path:
    """See `Model.report`."""
    if (name := expanded(path)).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of a report must end in .html, and {name.name!r} does not.")
    with atomic_write(path) as temporary:
        maps = _maps(fitted, grid, breaks, exceed)
        check = run_checks(fitted)
        summary = summarise_hurdle(fitted) if fitted.parts else summarise(fitted)
        sections = {
            "Data": _data(fitted),
            "Model": [wide(summary.to_html())],
            "Effects": _effects(fitted),
            "Maps": maps,
            "Checks": _checks(fitted, check),
            "Methods": _methods(fitted),
        }
        heading = f"A spatial model of {fitted.formula.response_name}" if title is None else str(title)
        temporary.write_text(page(heading, _lead(fitted, check), sections), "utf-8", "xmlcharrefreplace")
    return name


def _lead(fitted: Fitted, check: Check) -> str:
    """What a reader must know before the maps."""
    lead = [paragraph("The data are simulated.", "warning")] if fitted.data.attrs.get("simulated") else []
    if failed := [verdict.name.replace("_", " ") for verdict in check if not verdict.ok]:
        lead.append(paragraph(f"Read the results with care. These checks warn: {', '.join(failed)}.", "warning"))
    return "\n".join(lead)


def _data(fitted: Fitted) -> list[str]:
    west, south, east, north = fitted.bounds
    rows = fitted.data[fitted.used]
    facts: list[Row] = [("Rows", f"{len(rows):,} used, of {len(fitted.used):,}")]
    facts += [("Left out", f"{count:,} with {reason}") for reason, count in fitted.left_out.items()]
    extent = f"{kilometres(east - west)} km from west to east, {kilometres(north - south)} km from south to north"
    facts += [
        ("Geometry", ", ".join(sorted(rows.geom_type.dropna().unique()))),
        ("Extent of the sites", extent),
    ]
    if fitted.time is not None:
        facts.append(("Time", fitted.time.describe(len(fitted.times))))
    if credit := fitted.data.attrs.get("credit"):
        facts.append(("Source", str(credit)))
    numbers: list[Row] = []
    for label, column in _variables(fitted).items():
        name = column.name
        is_label = name in fitted.formula.categorical or name in fitted.formula.parsed.group_variables
        if is_numeric_dtype(column) and not is_bool_dtype(column) and not is_label:
            numbers.append((label, *map(_number, column.astype(float).agg(["min", "median", "mean", "max"]))))
        else:
            facts.append((label, _categories(column)))
    return [table(None, facts, "<<"), *([table(_VARIABLE_HEADER, numbers, "<>>>>")] if numbers else [])]


def _variables(fitted: Fitted) -> dict[str, pd.Series]:
    """The values of the formula's columns in the fitted rows, or in the fine units if they come from there."""
    time = fitted.time and fitted.time.column
    columns = {}
    for name in (name for name in fitted.formula.parsed.all_variables if name != time):
        if fitted.zones is not None and name in fitted.zones.support.units.table:
            columns[f"{name}, in the fine units"] = fitted.zones.support.units.table[name]
        else:
            columns[name] = fitted.data[name][fitted.used]
    return columns


def _categories(column: pd.Series) -> str:
    counts = column.value_counts()
    counts = counts[counts > 0]
    return f"{len(counts):,} values: " + some([f"{value} ({count:,})" for value, count in counts.items()])


def _effects(fitted: Fitted) -> list[str]:
    names = list(dict.fromkeys(name for part in fitted.factors for name in effect_variables(part.formula)))
    if not names:
        return [paragraph("The formula has no covariates.")]
    parts = _ratios(fitted) if any(map(kind_of_ratio, fitted.factors)) else []
    caption = "How the linear predictor changes with each variable, with a 95 % band."
    if len(names) > _MAX_EFFECTS:
        caption += f" These are the first {_MAX_EFFECTS} of {len(names)}."
    try:
        return [*parts, picture(plot_effects(fitted, names[:_MAX_EFFECTS], None, 0.95), caption)]
    except InputError as error:  # a variable with too many interactions to draw
        return [*parts, paragraph(f"The effects are not drawn. {error}", "note")]


def _ratios(fitted: Fitted) -> list[str]:
    rows = [
        (
            ": ".join(row.Index) if fitted.parts else row.Index,
            row.kind,
            _number(row.ratio),
            f"{_number(row.lower)} to {_number(row.upper)}",
        )
        for row in ratio_table(fitted).itertuples()
    ]
    note = (
        "Each ratio is for one more unit of the term, or for a category against its baseline, with the other terms "
        "and the place held fixed. It is an association, and need not be a cause."
    )
    return [table(("Term", "Measure", "Ratio", "95 % interval"), rows, "<<>>"), paragraph(note, "note")] if rows else []


def _maps(fitted: Fitted, grid: GridValues | None, breaks: Sequence[float] | None, exceed: float | None) -> list[str]:
    is_rate = has_exposure(fitted) or fitted.rate_unit.per is not None
    estimate = "rate" if is_rate else "pred"
    beside = ["observed_rate" if is_rate else "observed", estimate, f"{estimate}_lower", f"{estimate}_upper"]
    results = _atlas(
        scene_of(fitted, None, breaks, exceed), "The estimate at the input rows, its uncertainty and its parts."
    )
    parts = [
        results,
        _atlas(scene_of(fitted, beside, None, None), "The data, the estimate and its limits, in one set of colours."),
    ]
    if slopes := [name for name in predictor_of(fitted).offered(None, None) if name.startswith(SLOPE_PREFIX)]:
        parts.append(_atlas(scene_of(fitted, slopes, None, None), "The slopes that vary over space, and their SDs."))
    if fitted.time is not None and len(fitted.problem.y) >= _ROWS_PER_MAP * len(fitted.times):
        parts.append(picture(any_maps(fitted, time="all"), "The estimate through time, in one set of colours."))
    if grid is not None:
        caption = f"On the grid. {grid.metadata.get('note', '')}".strip()
        is_one_map = grid.timeline is None
        parts.append(
            _atlas(scene_of(grid, None, None, None), caption) if is_one_map else picture(any_maps(grid), caption)
        )
    note = "The ticks of a colour bar are evenly spaced in colour, and not always in value."
    return [*parts, paragraph(note, "note")]


def _atlas(scene: Scene, caption: str) -> str:
    atlas = Atlas(scene, columns=min(2, len(scene.layers)))
    axes = atlas.new_axes()
    atlas.draw(axes)
    return picture(axes[0].figure, caption)


def _checks(fitted: Fitted, check: Check) -> list[str]:
    figure = new_figure(_WIDTH, _CHART_HEIGHT)
    charts.qq(fitted, ax=figure.add_subplot(1, 2, 1))
    charts.calibration(fitted, ax=figure.add_subplot(1, 2, 2))
    verdicts: list[Row] = [
        (one.name.replace("_", " "), one.status if one.ok else one.status.upper(), one.finding, one.remedy)
        for one in check
    ]
    return [
        table(("Check", "Verdict", "Finding", "Remedy"), verdicts, "<<<<"),
        picture(figure, "If the model suits the data, about 95 % of the points lie in the grey bands."),
        _atlas(scene_of(fitted, "residual", None, None), "Patches of one colour are a pattern that the model misses."),
    ]


def _methods(fitted: Fitted) -> list[str]:
    references = [paragraph(reference, "note") for reference in methods.REFERENCES]
    return [paragraph(methods.methods_paragraph(fitted)), *references, paragraph(methods.versions(), "note")]


def _number(value: float) -> str:
    """
    >>> _number(123456.7), _number(1.00042), _number(0.5)
    ('123,457', '1.00042', '0.5')
    """
    near_one = 0 < abs(value - 1) < 0.01  # a ratio for a small unit
    digits = 2 - int(np.floor(np.log10(abs(value - 1)))) if near_one else 4
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.{digits}g}"
