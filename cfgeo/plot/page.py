"""A model on one page."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfgeo._model import Model
from cfgeo.plot import charts
from cfgeo.plot.canvas import literal, new_figure, shorten
from cfgeo.plot.layers import scene_of
from cfgeo.plot.mapping import Atlas

_WIDTH = 11.0  # inches
_CHART_HEIGHT = 3.3


def overview(model: Model, *, breaks: Sequence[float] | None = None) -> Figure:
    """One page: maps of the risk, its uncertainty and the scale components, above the five plots of the fit.

    `breaks` are one or two bandwidths, in metres, as in `Model.predict`.

    Example:
        `cfgeo.plot.overview(model, breaks=[10_000]).savefig("overview.pdf")`
    """
    atlas = Atlas(scene_of(model, None, breaks, None))
    atlas.columns, atlas.rows = 2, -(-len(atlas.layers) // 2)
    heights = [atlas.height(_WIDTH / 2), _CHART_HEIGHT, _CHART_HEIGHT]
    figure = new_figure(_WIDTH, sum(heights) + 0.4)
    title = shorten(model.formula, 90)
    figure.suptitle(title, fontsize="x-large", **literal(title))
    parts = figure.add_gridspec(3, height_ratios=heights)
    top, middle, bottom = (figure.add_subfigure(parts[row]) for row in range(3))
    atlas.draw(atlas.add_axes(top))
    axes = [row.add_subplot(1, 3, column) for row in (middle, bottom) for column in (1, 2, 3)]
    charts.coefficients(model, ax=axes[0], limit=10)
    charts.scales(model, ax=axes[1])
    charts.loss(model, ax=axes[2])
    charts.qq(model, ax=axes[3])
    charts.calibration(model, ax=axes[4])
    _facts(model, axes[5])
    return figure


def _facts(model: Model, ax: Axes) -> None:
    fit, table = model._fit, model.scales
    facts = {
        "Family": f"{model.family}, {model.link} link",
        "Method": fit.options.method,
        "Rows": f"{model._used.sum():,} of {len(model._used):,}",
        "Scales": f"{table['accepted'].sum()} of {len(table)} accepted",
        "Deviance R²": f"{fit.pseudo_r2:.3f} (GLM {fit.glm_pseudo_r2:.3f})",
        "Loss": f"{fit.loss:.4g} (GLM {fit.estimate.glm_loss:.4g})",
        "CRS": shorten(model.crs.name, 25),
    }
    if model._data.attrs.get("simulated"):
        facts["Data"] = "simulated"
    ax.set_axis_off()
    for line, (name, value) in enumerate(facts.items()):
        for x, text in ((0.02, name), (0.35, value)):
            ax.text(x, 0.92 - 0.12 * line, text, transform=ax.transAxes, in_layout=False, **literal(text))
