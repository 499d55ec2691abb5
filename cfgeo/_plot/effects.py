"""A panel for the effect of each variable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cfgeo._fit.fitted import Fitted
from cfgeo._formula import columns
from cfgeo._plot.canvas import COLOURS, MUTED, add_legend, chart_axes, literal, new_figure, shorten
from cfgeo._report import effects
from cfgeo._report.parts import of_parts
from cfgeo.errors import InputError

_PANEL = (3.9, 3.0)  # inches
_ACROSS = 3  # panels
_RUG = 200  # quantiles of the data, marked along the axis
_MAX_LABEL = 30  # characters of a name
_MAX_TICKS = 20  # categories that are named
_LEVEL_TEXT = 32  # characters of categories that fit side by side
_DODGE = 0.5  # of the space between categories, shared by their intervals
_FEW_DECADES = 200  # a ratio up to which a logarithmic axis has room for three ticks a decade


def plot_effects(fitted: Fitted, names: str | Sequence[str] | None, ax: Any, level: float) -> Any:
    """See `Model.plot_effects`."""
    if names is None:
        shown = [
            (title, part, name) for title, part in _parts(fitted) for name in effects.effect_variables(part.formula)
        ]
    else:
        shown = [panel for name in np.atleast_1d(names).tolist() for panel in _panels_of(fitted, name)]
    if not shown:
        raise InputError("There is no effect to plot: that takes a covariate, outside any offset or group term.")
    tables = [effects.effect_table(part, name, level=level) for _, part, name in shown]
    axes = _new_axes(len(shown)) if ax is None else list(np.ravel(ax))
    if len(axes) != len(shown):
        raise InputError(f"ax must hold one Axes for each of the {len(shown)} panels, not {len(axes)}.")
    for panel, (title, part, name), table in zip(axes, shown, tables, strict=True):
        _draw(chart_axes(panel, title.title()), part, name, table)
    return axes[0] if isinstance(names, str) and len(axes) == 1 else axes[0].figure


def _parts(fitted: Fitted) -> list[tuple[str, Fitted]]:
    return list(fitted.parts.items()) or [("", fitted)]


def _panels_of(fitted: Fitted, name: str) -> list[tuple[str, Fitted, str]]:
    """The title, the model and the variable of each panel for one name."""
    if not fitted.parts:
        return [("", fitted, effects.variable_named(fitted.formula, name))]
    variables = of_parts(fitted, lambda part: effects.variable_named(part.formula, name))
    return [(title, fitted.parts[title], variable) for title, variable in variables.items()]


def _new_axes(count: int) -> list[Axes]:
    down = math.ceil(count / _ACROSS)
    across = math.ceil(count / down)
    figure = new_figure(_PANEL[0] * across, _PANEL[1] * down)
    return [figure.add_subplot(down, across, i + 1) for i in range(count)]


def _draw(ax: Axes, fitted: Fitted, name: str, table: pd.DataFrame) -> None:
    formula = fitted.formula
    others = effects.partners(formula, name)
    series = (
        list(table.groupby([effects.column_of(other) for other in others], sort=False)) if others else [((), table)]
    )
    is_crowded = len(series) > len(COLOURS)
    ax.axhline(0, color=MUTED, linewidth=0.8)
    handles = []
    for i, (_, part) in enumerate(series):
        colour = COLOURS[0 if is_crowded else i]
        if effects.is_category(formula, name):
            x = np.arange(len(part)) + _DODGE * ((i + 0.5) / len(series) - 0.5)
            ax.vlines(x, part["lower"], part["upper"], color=colour)
            handles += ax.plot(x, part["effect"], "o", color=colour, markersize=4.5)
        else:
            x = part[effects.column_of(name)].to_numpy()
            if not is_crowded:
                ax.fill_between(x, part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0)
            handles += ax.plot(x, part["effect"], color=colour, alpha=0.5 if is_crowded else 1)
    if effects.is_category(formula, name):
        _name_categories(ax, formula.categorical[name])
    else:
        values = columns.numbers(fitted.term_rows[0][name], from_text=True)
        _mark_values(ax, values, effects.is_logged(formula, name))
    by = shorten(", ".join(others), _MAX_LABEL)
    if is_crowded:
        ax.set_title(f"For each {by}", loc="right", fontsize="small", **literal(by))
    elif others:
        add_legend(ax, handles, [", ".join(map(_text, held)) for held, _ in series], by)
    is_varying = any(name in slope.x.variables for slope in formula.parsed.slopes)
    ax.set_xlabel(shorten(name, _MAX_LABEL) + (" (overall slope)" if is_varying else ""), **literal(name))
    ax.set_ylabel("Effect" if fitted.family.is_linear else f"Effect ({fitted.family.link_name} scale)")


def _text(value: Any) -> str:
    return shorten(f"{value:.3g}" if isinstance(value, float) else str(value), _MAX_LABEL)


def _name_categories(ax: Axes, levels: Sequence[Any]) -> None:
    step = math.ceil(len(levels) / _MAX_TICKS)
    labels = [shorten(str(level), _MAX_LABEL // 2) for level in levels[::step]]
    is_long = len(labels) * max(map(len, labels)) > _LEVEL_TEXT
    ax.set_xticks(range(0, len(levels), step), labels, rotation=90 * is_long, **literal("".join(labels)))
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _mark_values(ax: Axes, values: np.ndarray, is_logged: bool) -> None:
    rug = np.unique(np.quantile(values, np.linspace(0, 1, _RUG), method="nearest"))
    ax.vlines(rug, 0, 0.025, transform=ax.get_xaxis_transform(), color=MUTED, linewidth=0.5)
    if is_logged and rug[0] > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if rug[-1] < _FEW_DECADES * rug[0] else (1,)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params(axis="x", nbins=5)
