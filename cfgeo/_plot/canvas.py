"""What all figures share: colours, axes, and text that is shown as it was written."""

from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from cfgeo.errors import InputError

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
MODEL = "#0072b2"
GLM = "#d55e00"
MUTED = "#777777"
COLOURS = (MODEL, GLM, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # all of theirs but the yellow

_EAST_ASIAN_FONTS = ("Noto Sans CJK JP", "Yu Gothic", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic", "IPAGothic")


def new_figure(width: float, height: float) -> Figure:
    """Sizes are in inches."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08))


def chart_axes(ax: Axes | None, title: str, width: float = 5.2, height: float = 3.6) -> Axes:
    if ax is None:
        ax = new_figure(width, height).add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Axes, handles: list[Any], labels: list[str], title: str) -> None:
    legend = ax.legend(handles, labels, title=title, fontsize="small", title_fontsize="small", frameon=False)
    for text in (*legend.get_texts(), legend.get_title()):
        text.set(**literal(text.get_text()))


def literal(text: str) -> dict[str, Any]:
    """Text properties for a user's names: `$` starts no formula, and Japanese finds a font if there is one."""
    fallback = [] if text.isascii() else _east_asian_fonts()
    return {"parse_math": False, "usetex": False, "fontfamily": [*matplotlib.rcParams["font.family"], *fallback]}


def shorten(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


@cache
def _east_asian_fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [name for name in _EAST_ASIAN_FONTS if name in installed]
