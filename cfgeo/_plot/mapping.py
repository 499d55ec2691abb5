"""Maps of layers, side by side."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cfgeo._geo.grid import Grid, metres_per_unit
from cfgeo._io.write.styles import Style, format_values, sample_ramp
from cfgeo._plot.canvas import literal, new_figure, shorten
from cfgeo._plot.colouring import Colouring
from cfgeo._plot.overlays import OverlayPainter, Overlays
from cfgeo._plot.painters import FeaturePainter, GridPainter
from cfgeo._plot.scene import Layer, Scene, scene_of
from cfgeo.errors import InputError

_SHADES = 9  # in each class of a style; odd, so that zero gets the neutral colour
_SHAPES = (0.6, 1.3)  # the least and greatest height of a frame, as a share of its width
_PANEL_WIDTH = 5.5  # inches
_BESIDE = 1.9  # inches of a panel's width that its labels and colour bar take
_ABOVE_AND_BELOW = 0.9  # inches for its title and labels
_REACH = 0.525  # from the centre to the frame, in widths of the data: a half, and a margin
_COLUMNS = {1: 1, 2: 2, 4: 2}  # by the number of layers, where three would leave the rows ragged
_COLOUR_BAR = (1.03, 0, 0.04, 1)  # left, bottom, width and height, as shares of the frame
_TITLE_WIDTH = 42  # characters that fit on a line above a frame
_UNIT_WIDTH = 30  # and along a colour bar


def maps(
    source: Any,
    layers: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    breaks: Sequence[float] | None = None,
    exceed: float | None = None,
    credible: bool = False,
    colouring: Colouring | None = None,
    overlays: Overlays | None = None,
) -> Any:
    """Draw layers of a fitted state, a grid's values or a table, as `cfgeo.plot.maps` describes."""
    atlas = Atlas(scene_of(source, layers, breaks, exceed, credible, colouring), overlays)
    if ax is None:
        axes = atlas.new_axes()
    else:
        axes = list(np.ravel(ax))
        if len(axes) != len(atlas.layers) or not all(isinstance(one, Axes) for one in axes):
            names = ", ".join(layer.name for layer in atlas.layers)
            raise InputError(f"ax must hold one matplotlib Axes for each layer ({names}). Choose layers to match.")
    atlas.draw(axes)
    return axes[0] if isinstance(layers, str) else axes[0].figure


class Atlas:
    """The maps of a scene, all in the same frame."""

    def __init__(self, scene: Scene, overlays: Overlays | None = None, columns: int | None = None) -> None:
        self.overlays = OverlayPainter(overlays or Overlays(), scene)
        self.layers = scene.layers
        self.crs = scene.crs
        where = scene.where
        self.painter = GridPainter(where) if isinstance(where, Grid) else FeaturePainter(where, scene.crs)
        west, south, east, north = self.painter.bounds
        self.centre = np.array([west + east, south + north]) / 2
        self.unit = np.array(metres_per_unit(scene.crs, self.centre[1]))
        width, height = np.maximum(self.unit * (east - west, north - south), 1.0)
        width = max(width, height / _SHAPES[1])
        height = max(height, width * _SHAPES[0])
        self.shape = height / width
        self.reach = _REACH * np.array([width, height]) / self.unit
        self.columns = columns or _COLUMNS.get(len(self.layers), 3)
        self.rows = -(-len(self.layers) // self.columns)

    def height(self, panel_width: float) -> float:
        """In inches, with room for the labels and the colour bar."""
        return self.rows * ((panel_width - _BESIDE) * self.shape + _ABOVE_AND_BELOW)

    def new_axes(self) -> list[Axes]:
        """In a figure of their own."""
        return self.add_axes(new_figure(_PANEL_WIDTH * self.columns, self.height(_PANEL_WIDTH)))

    def add_axes(self, figure: Any) -> list[Axes]:
        return [figure.add_subplot(self.rows, self.columns, k + 1) for k in range(len(self.layers))]

    def draw(self, axes: Sequence[Axes]) -> None:
        for ax, layer in zip(axes, self.layers, strict=True):
            ax.set_title(_two_lines(layer.title, _TITLE_WIDTH), loc="left", **literal(layer.title))
            if layer.style.constant is not None:
                self.frame(ax)
                _say_constant(ax, layer.style.constant)
                continue
            colours = colours_of(layer.style)
            self.painter.paint(ax, layer.values, colours | {"alpha": self.overlays.opacity})
            self.frame(ax)
            self.overlays.paint(ax)
            colour_bar([ax], layer, colours)

    def frame(self, ax: Axes) -> None:
        west, south = self.centre - self.reach
        east, north = self.centre + self.reach
        ax.set(
            xlim=(west, east),
            ylim=(south, north),
            aspect=self.unit[1] / self.unit[0],
            facecolor=self.painter.background,
        )
        degrees = self.crs.is_geographic
        names = ("Longitude (°)", "Latitude (°)") if degrees else ("Easting (km)", "Northing (km)")
        factor = 1.0 if degrees else self.unit[0] / 1000
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            axis.set_major_locator(_RoundTicks(factor))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value * factor + 0.0:.9g}".replace("-", "−")))
            axis.set_label_text(name)
        ax.tick_params(labelsize="small")


class _RoundTicks(MaxNLocator):
    """Ticks that are round numbers in the labelled unit, which matters for a CRS in feet."""

    def __init__(self, factor: float) -> None:
        super().__init__(nbins=6, steps=[1, 2, 5, 10])
        self.factor = factor

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.asarray(super().tick_values(vmin * self.factor, vmax * self.factor)) / self.factor


def colours_of(style: Style) -> dict[str, Any]:
    """A smooth ramp on which the style's edges are evenly spaced, so that skewed values use all of it."""
    classes = len(style.edges) - 1
    edges = np.interp(np.linspace(0, classes, classes * _SHADES + 1), np.arange(classes + 1), style.edges)
    shades = sample_ramp(style.ramp, classes * _SHADES)
    return {"cmap": ListedColormap(shades), "norm": BoundaryNorm(edges, len(shades))}


def _two_lines(text: str, width: int) -> str:
    """An unbroken space keeps "95 %" together."""
    lines = textwrap.wrap(text.replace(" %", "\xa0%"), width)
    return "\n".join(lines if len(lines) <= 2 else [lines[0], shorten(" ".join(lines[1:]), width)]).replace("\xa0", " ")


def _say_constant(ax: Axes, value: float) -> None:
    """Colours would suggest a pattern where there is none."""
    text = f"{format_values([value])[0]} everywhere".replace("-", "−")
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", fontsize="large")


def colour_bar(axes: Sequence[Axes], layer: Layer, colours: dict[str, Any]) -> None:
    """Beside one map, or beside several that share it."""
    place: dict[str, Any] = {"cax": axes[0].inset_axes(_COLOUR_BAR)} if len(axes) == 1 else {"ax": axes, "pad": 0.01}
    bar = axes[0].figure.colorbar(ScalarMappable(**colours), **place)
    labels = [label.replace("-", "−") for label in format_values(layer.style.edges)]
    finite = layer.values[np.isfinite(layer.values)]
    if (finite < layer.style.edges[0]).any():  # only with vmin or vmax
        labels[0] = f"≤ {labels[0]}"
    if (finite > layer.style.edges[-1]).any():
        labels[-1] = f"≥ {labels[-1]}"
    bar.set_ticks(layer.style.edges, labels=labels, fontsize="small")
    bar.minorticks_off()
    bar.set_label(_two_lines(layer.unit, _UNIT_WIDTH), **literal(layer.unit))
