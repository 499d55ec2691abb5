"""Each zone's series in time, with its band."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cfgeo._formula.columns import require
from cfgeo._io.write.captions import caption_of
from cfgeo._io.write.styles import main_layer
from cfgeo._plot.canvas import COLOURS, MUTED, add_legend, chart_axes, literal, new_figure, shorten
from cfgeo._predict.framing import times_of_table
from cfgeo._predict.layer_names import choose_layers
from cfgeo._predict.provenance import metadata_of
from cfgeo._time.kinds import PlainNumbers
from cfgeo._time.timeline import Timeline
from cfgeo.errors import InputError

_MOST_PANELS = 48  # more would be too small to read
_ACROSS = 4
_PANEL = (3.1, 2.1)  # inches
_LEAST_SIZE = (6.4, 3.8)
_MAX_LABEL = 30  # characters
_TICKS = 5
_OBSERVED = {"pred": "observed", "rate": "observed_rate"}


def series(table: Any, column: str | None, label: str | None, ax: Any) -> Any:
    """See `cfgeo.plot.series`."""
    dated = times_of_table(table) if isinstance(table, GeoDataFrame) else None
    if dated is None:
        raise InputError("A series is drawn from what aggregate(zones, time=[...]) returned, with its column of times.")
    timeline, steps = dated
    banded = [name for name in table.columns if {f"{name}_lower", f"{name}_upper"} <= set(table.columns)]
    if not banded:
        raise InputError("No column has its limits beside it, as pred has pred_lower and pred_upper. Keep those.")
    column = main_layer(banded) if column is None else choose_layers(column, banded)[0]
    zones = _zones(table, label, steps)
    metadata = metadata_of(table, column)
    caption = caption_of(column, metadata)
    level = f", with its {100 * float(metadata['level']):g} % interval" if "level" in metadata else ""
    x = _positions(timeline)
    forecasts = _forecasts(timeline, metadata_of(table).get("last_time", timeline.labels[-1]))

    axes = [chart_axes(ax, "")] if ax is not None else _panels(len(zones), shares_scale=column != "pred")
    if ax is not None and len(zones) > len(COLOURS):
        raise InputError(
            f"One Axes has room for {len(COLOURS)} zones, not {len(zones):,}. Choose some, or leave ax out."
        )
    lines: list[Any] = []
    for k, rows in enumerate(zones.values()):
        own = table.iloc[rows]
        panel, colour = (axes[k], COLOURS[0]) if ax is None else (ax, COLOURS[k])
        at = x[steps[rows]]
        panel.fill_between(at, own[f"{column}_lower"], own[f"{column}_upper"], color=colour, alpha=0.25, linewidth=0)
        lines += panel.plot(at, own[column], color=colour, marker="_" if len(rows) == 1 else "")
        if (observed := _observed(own, column)) is not None:
            panel.plot(at, observed, ".", color=MUTED if ax is None else colour, markersize=4)
    for panel in axes:
        _mark_times(panel, timeline, forecasts)
    title = caption.title + level
    if ax is not None:
        ax.set_title(title, loc="left", **literal(title))
        ax.set_ylabel(caption.unit, **literal(caption.unit))
        if len(zones) > 1:
            add_legend(ax, lines, list(zones), label or "")
        return ax
    return _labelled(axes, list(zones), title, caption.unit, timeline.axis.column)


def _zones(table: GeoDataFrame, label: str | None, steps: Any) -> dict[str, Any]:
    """The positions of each zone's rows, in order of time, by its name."""
    if label is not None:
        require(table, [label], "It is named by label=.")
    codes, names = pd.factorize(table.index if label is None else table[label], use_na_sentinel=False)
    if pd.MultiIndex.from_arrays([codes, steps]).has_duplicates or len(names) == len(table) > 1 + steps.max() > 1:
        source = "The index" if label is None else repr(label)
        raise InputError(f"{source} does not tell the zones apart. Give label= a column that names each zone.")
    if len(names) > _MOST_PANELS:
        raise InputError(
            f"{len(names):,} zones are too many to draw; the limit is {_MOST_PANELS}. Choose some with .loc."
        )
    order = np.argsort(steps, kind="stable")
    texts = (", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names)
    return {text: order[(codes[order] == k) & (steps[order] >= 0)] for k, text in enumerate(texts)}


def _positions(timeline: Timeline) -> pd.Index:
    """Numbers, or dates on the local clock."""
    return timeline.values if timeline.axis.kind == PlainNumbers() else timeline.edges()[:-1]


def _forecasts(timeline: Timeline, last_fitted: str) -> pd.Index:
    """The positions of the times after the last fitted one, and of that one if the series begins before it."""
    last = timeline.axis.of_argument(last_fitted)[0]
    return _positions(replace(timeline, floats=np.unique(np.maximum(timeline.floats, last))))


def _observed(rows: pd.DataFrame, column: str) -> pd.Series | None:
    """A total of only some of a zone's rows would pass for a dip, so it is not drawn."""
    if _OBSERVED.get(column) not in rows.columns:
        return None
    is_partial = column == "pred" and "observed_rows" in rows.columns
    return (
        rows["observed"].where(np.isclose(rows["observed_rows"], rows["rows"]))
        if is_partial
        else rows[_OBSERVED[column]]
    )


def _panels(count: int, shares_scale: bool) -> list[Axes]:
    down = math.ceil(count / _ACROSS)
    across = math.ceil(count / down)
    figure = new_figure(max(_PANEL[0] * across, _LEAST_SIZE[0]), max(_PANEL[1] * down, _LEAST_SIZE[1]))
    first = figure.add_subplot(down, across, 1)
    shared = {"sharex": first, "sharey": first if shares_scale else None}
    return [
        chart_axes(one, "")
        for one in (first, *(figure.add_subplot(down, across, k + 1, **shared) for k in range(1, count)))
    ]


def _mark_times(ax: Axes, timeline: Timeline, forecasts: pd.Index) -> None:
    """`forecasts` run from the last fitted time on."""
    if len(forecasts) > 1:
        ax.axvspan(forecasts[0], forecasts[-1], color=MUTED, alpha=0.12, linewidth=0, zorder=0)
    if timeline.axis.kind == PlainNumbers():
        ax.xaxis.set_major_locator(MaxNLocator(_TICKS, integer=not (timeline.floats % 1).any()))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        locator = AutoDateLocator(minticks=2, maxticks=_TICKS)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _labelled(axes: list[Axes], names: list[str], title: str, unit: str, time: str) -> Figure:
    figure: Any = axes[0].figure
    for ax, name in zip(axes, names if len(axes) > 1 else (), strict=False):
        ax.set_title(shorten(name, _MAX_LABEL), loc="left", fontsize="medium", **literal(name))
    figure.suptitle(title, **literal(title))
    figure.supylabel(unit, fontsize="medium", **literal(unit))
    figure.supxlabel(time, fontsize="medium", **literal(time))
    return figure
