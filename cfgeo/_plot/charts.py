"""Plots of a model's scales, coefficients and residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from cfgeo._diagnostics.calibration import calibration_table
from cfgeo._diagnostics.residuals import residual_table
from cfgeo._fit.fitted import Fitted
from cfgeo._io.write.captions import kilometres
from cfgeo._plot.canvas import GLM, MODEL, MUTED, chart_axes, literal, shorten
from cfgeo._report.tables import coefficient_table, glm_coefficient_table, scale_table

_QQ_POINTS = 1500  # more would only lie on top of each other
_BAND = (0.025, 0.975)  # the quantiles of a 95 % band
_SQUARE = (4.2, 4)  # inches, for a chart with a diagonal
_HEADROOM = 1.45  # times the largest SD, to leave room for the legend
_SHIFT = 0.13  # of a row: sets the model's interval apart from the GLM's
_MAX_LABEL = 26  # characters of a term's name
_SKEWED = 20  # the ratio of the largest mean to the least above which plain axes crowd the groups
_ROOT_TICKS = (0.02, 0.1, 0.3, 0.65)  # shares of the range that are about evenly spaced on a square-root axis
_MARGIN = 1.3  # a ratio of bandwidths, left free at each end of their axis
_TICK_SPANS = (40, 500)  # ratios of bandwidths up to which a decade has room for three ticks, and for two


def scales(fitted: Fitted, *, ax: Axes | None = None) -> Axes:
    """The SD of each scale against its bandwidth."""
    fitted.require_one_part("The chart of scales")
    ax = chart_axes(ax, "Variation at each scale")
    table = scale_table(fitted)
    used = table[table["accepted"]]
    unused = table[~table["accepted"]]
    ax.vlines(used["bandwidth"], 0, used["sd"], color=MODEL, linewidth=1.2)
    ax.plot(used["bandwidth"], used["sd"], "o", color=MODEL, markersize=4.5, label="accepted")
    if len(unused):
        zeros = np.zeros(len(unused))
        ax.plot(unused["bandwidth"], zeros, "x", color=MUTED, markersize=4.5, clip_on=False, label="not accepted")
    if len(used):
        label = f"default break, {kilometres(fitted.default_break)} km"
        ax.axvline(fitted.default_break, ymax=0.72, color=MUTED, linestyle=":", label=label)
    ax.set(ylim=(0, _HEADROOM * table["sd"].to_numpy().max(initial=0) or 1), ylabel=f"SD{_on(fitted)}")
    _bandwidth_axis(ax, table["bandwidth"].to_numpy())
    ax.legend(loc="upper right", fontsize="small", edgecolor="none")
    return ax


def loss(fitted: Fitted, *, ax: Axes | None = None) -> Axes:
    """The validated loss against the finest bandwidth so far."""
    fitted.require_one_part("The chart of losses")
    ax = chart_axes(ax, "Validation loss")
    table = scale_table(fitted)
    marked = np.flatnonzero(table["accepted"]).tolist()
    ax.plot(table["bandwidth"], table["loss"], "o-", color=MODEL, markersize=4.5, markevery=marked, label="CF-GLMM")
    ax.axhline(fitted.fit.estimate.glm_loss, color=GLM, linestyle="--", label="GLM")
    ax.set_ylabel("Mean deviance of held-out rows")
    ax.ticklabel_format(axis="y", useOffset=False)
    _bandwidth_axis(ax, table["bandwidth"].to_numpy())
    ax.legend(fontsize="small", frameon=False)
    return ax


def coefficients(fitted: Fitted, *, ax: Axes | None = None, limit: int = 30) -> Axes:
    """The first `limit` coefficients, without the intercept unless it stands alone."""
    ours = coefficient_table(fitted)
    plain = glm_coefficient_table(fitted)
    terms = list(ours.index[ours.index.get_level_values(-1) != "Intercept"]) or list(ours.index)
    title = "Coefficients" + (f" (first {limit} of {len(terms)})" if len(terms) > limit else "")
    terms = terms[:limit]
    ax = chart_axes(ax, title, width=5.6, height=max(2.6, 1.3 + 0.4 * len(terms)))
    rows = np.arange(len(terms))
    for table, shift, marker, colour, label in (
        (ours, -_SHIFT, "o", MODEL, "CF-GLMM"),
        (plain, _SHIFT, "s", GLM, "GLM"),
    ):
        shown = table.loc[terms]
        ax.hlines(rows + shift, shown["lower"], shown["upper"], color=colour)
        ax.plot(shown["estimate"], rows + shift, marker, color=colour, markersize=4.5, label=label)
    ax.locator_params(axis="x", nbins=4)
    ax.axvline(0, color=MUTED, linewidth=0.8)
    labels = [": ".join(term) if fitted.parts else term for term in terms]
    ax.set_yticks(rows, [shorten(label, _MAX_LABEL) for label in labels], **literal("".join(labels)))
    top = -0.7 - 0.12 * len(terms)  # above the first row, with room for the legend at any height
    ax.set(ylim=(len(terms) - 0.5, top), xlabel=f"Estimate and 95 % interval{_on(fitted)}")
    ax.legend(loc="upper right", ncols=2, fontsize="small", edgecolor="none", columnspacing=0.5, handletextpad=0)
    return ax


def qq(fitted: Fitted, *, ax: Axes | None = None, seed: int = 0) -> Axes:
    """Quantile residuals against normal quantiles, with the band of each order statistic."""
    table = residual_table(fitted, seed=seed)
    held_out = table["out_of_fold"]
    values = np.sort(table["quantile"][held_out] if held_out.any() else table["quantile"].dropna())
    count = len(values)
    ranks = np.arange(1, count + 1)
    if count > _QQ_POINTS:  # every rank in the tails, and evenly spaced ones between
        spaced = special.ndtr(np.linspace(1, -1, _QQ_POINTS) * special.ndtri(0.5 / count))
        ranks = np.unique(np.clip(np.round(spaced * count + 0.5), 1, count)).astype(int)
    expected = special.ndtri((ranks - 0.5) / count)
    low, high = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in _BAND)
    ax = chart_axes(ax, "Quantile residuals", *_SQUARE)
    ax.fill_between(expected, low, high, color=MUTED, alpha=0.25, linewidth=0, label="95 % band")
    ax.plot(expected, values[ranks - 1], ".", color=MODEL, markersize=4)
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
    ax.set(xlabel="Normal quantile", ylabel="Out-of-fold residual" if held_out.any() else "Residual")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def calibration(fitted: Fitted, *, ax: Axes | None = None, bins: int = 10) -> Axes:
    """The calibration table, with its band."""
    table = calibration_table(fitted, bins)
    ax = chart_axes(ax, "Calibration", *_SQUARE)
    predicted = table["predicted"]
    band = table["lower"], table["upper"]
    ax.fill_between(predicted, *band, color=MUTED, alpha=0.25, linewidth=0, label="95 % band")
    ax.plot(predicted, table["observed"], "o", color=MODEL, markersize=4.5)
    ax.plot(predicted, predicted, color=MUTED, linewidth=0.8)
    ax.set(xlabel="Predicted mean, out of fold", ylabel="Observed mean")
    if fitted.family.link_name == "log" and predicted.max() > _SKEWED * predicted.min():
        # A square root spreads skewed means out and, unlike a logarithm, can show a group with no events.
        root = (lambda value: np.sign(value) * np.sqrt(np.abs(value)), lambda value: value * np.abs(value))
        top = max(table["upper"].max(), table["observed"].max())
        ticks = [0, *(float(f"{top * share:.1g}") for share in _ROOT_TICKS)]
        for axis, set_scale in ((ax.xaxis, ax.set_xscale), (ax.yaxis, ax.set_yscale)):
            set_scale("function", functions=root)
            axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        limits = (0, 1.05 * top)  # room for the topmost marker
        ax.set(xlim=limits, ylim=limits, ylabel="Observed mean (√ axes)")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def _on(fitted: Fitted) -> str:
    return "" if fitted.family.is_linear else " (link scale)"


def _bandwidth_axis(ax: Axes, bandwidths: np.ndarray) -> None:
    """Logarithmic and in metres, labelled in kilometres, with the coarsest scale on the left."""
    ax.set_xscale("log")
    if len(bandwidths):
        ax.set_xlim(bandwidths.max() * _MARGIN, bandwidths.min() / _MARGIN)
        span = bandwidths.max() / bandwidths.min()
        ax.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if span < _TICK_SPANS[0] else (1, 3) if span < _TICK_SPANS[1] else (1,))
        )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda metres, _: kilometres(metres)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("Bandwidth (km), coarse to fine")
