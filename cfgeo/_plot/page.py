"""A model on one page."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfgeo._fit.fitted import Fitted
from cfgeo._plot import charts
from cfgeo._plot.canvas import literal, new_figure, shorten
from cfgeo._plot.mapping import Atlas
from cfgeo._plot.scene import scene_of
from cfgeo._report.tables import scale_table

_WIDTH = 11.0  # inches
_CHART_HEIGHT = 3.3  # inches, for each row of charts
_TITLE_HEIGHT = 0.4  # inches
_MAX_TITLE = 90  # characters that fit across the page
_MAX_FACT = 25  # and in the panel of facts
_FACT_COLUMNS = (0.02, 0.35)  # where names and values start, as shares of that panel
_FIRST_LINE = 0.92  # as a share of its height
_LINE_SPACING = 0.12  # eight lines fill it


def overview(fitted: Fitted, *, breaks: Sequence[float] | None = None) -> Figure:
    """Maps of the default layers, above the five charts and the facts of the fit."""
    atlas = Atlas(scene_of(fitted, None, breaks, None), columns=2)
    heights = [atlas.height(_WIDTH / 2), _CHART_HEIGHT, _CHART_HEIGHT]
    figure = new_figure(_WIDTH, sum(heights) + _TITLE_HEIGHT)
    title = shorten(fitted.formula.parsed.text, _MAX_TITLE)
    figure.suptitle(title, fontsize="x-large", **literal(title))
    parts = figure.add_gridspec(3, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(parts[row]) for row in range(3))
    atlas.draw(atlas.add_axes(top))
    axes = [row.add_subplot(1, 3, column) for row in (middle, bottom) for column in (1, 2, 3)]
    charts.coefficients(fitted, ax=axes[0], limit=10)
    if fitted.parts:
        for ax, (name, part) in zip(axes[1:3], fitted.parts.items(), strict=True):
            charts.scales(part, ax=ax).set_title(f"Scales of the {name}", loc="left")
    else:
        charts.scales(fitted, ax=axes[1])
        charts.loss(fitted, ax=axes[2])
    charts.qq(fitted, ax=axes[3])
    charts.calibration(fitted, ax=axes[4])
    _facts(fitted, axes[5])
    return figure


def _r2(fitted: Fitted) -> str:
    return f"{fitted.fit.pseudo_r2:.3f} (GLM {fitted.fit.glm_pseudo_r2:.3f})"


def _measures(fitted: Fitted) -> dict[str, str]:
    return {"Deviance R²": _r2(fitted), "Loss": f"{fitted.fit.loss:.4g} (GLM {fitted.fit.estimate.glm_loss:.4g})"}


def _facts(fitted: Fitted, ax: Axes) -> None:
    fit = fitted.fit
    table = scale_table(fitted)
    facts = {
        "Family": f"{fitted.family.name}, {fitted.family.link_name} link",
        "Method": fit.options.method,
        "Rows": f"{fitted.used.sum():,} of {len(fitted.used):,}",
        "Scales": f"{table['accepted'].sum()} of {len(table)} accepted",
        **({f"{name.title()} R²": _r2(part) for name, part in fitted.parts.items()} or _measures(fitted)),
        "CRS": shorten(fitted.crs.name, _MAX_FACT),
    }
    if fitted.data.attrs.get("simulated"):
        facts["Data"] = "simulated"
    ax.set_axis_off()
    for line, (name, value) in enumerate(facts.items()):
        for x, text in zip(_FACT_COLUMNS, (name, value), strict=True):
            ax.text(
                x, _FIRST_LINE - _LINE_SPACING * line, text, transform=ax.transAxes, in_layout=False, **literal(text)
            )
