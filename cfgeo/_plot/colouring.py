"""A caller's own colours and range, in place of those that a layer would get."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_hex

from cfgeo._io.write.styles import Style
from cfgeo.errors import InputError

_ANCHORS = 33  # of a colour map; more than any class or shade can show
_STEPS = 10  # between the limits, so that round limits give round ticks
_DIGITS = 12  # drop the rounding error of those steps


@dataclass(frozen=True)
class Colouring:
    """`cmap`, `vmin` and `vmax`, as in matplotlib. With either limit, the classes are of equal width."""

    cmap: Any = None
    vmin: float | None = None
    vmax: float | None = None

    def __post_init__(self) -> None:
        for name, limit in (("vmin", self.vmin), ("vmax", self.vmax)):
            if limit is not None and not (isinstance(limit, Real) and np.isfinite(limit)):
                raise InputError(f"{name} must be one finite number, not {limit!r}.")

    def restyle(self, name: str, style: Style) -> Style:
        if self.vmin is not None or self.vmax is not None:
            style = self._within_limits(name, style)
        return style if self.cmap is None else replace(style, ramp=self._ramp())

    def _within_limits(self, name: str, style: Style) -> Style:
        low = style.edges[0] if self.vmin is None else self.vmin
        high = style.edges[-1] if self.vmax is None else self.vmax
        if not low < high:
            raise InputError(f"The colours of {name} would run from {low:g} to {high:g}. Set vmin below vmax.")
        edges = np.linspace(low, high, _STEPS + 1)
        ramp = style.ramp
        if style.diverging and self.cmap is None:  # the neutral value keeps the neutral colour
            middle = len(ramp) // 2
            if low < style.neutral < high:
                edges = np.interp(range(_STEPS + 1), [0, _STEPS / 2, _STEPS], [low, style.neutral, high])
            else:
                ramp = ramp[middle:] if low >= style.neutral else ramp[: middle + 1]
        return replace(style, edges=tuple(float(f"{edge:.{_DIGITS}g}") for edge in edges), ramp=ramp)

    def _ramp(self) -> tuple[str, ...]:
        try:
            colours = matplotlib.colormaps.get_cmap(self.cmap)
        except (TypeError, ValueError):
            raise InputError(
                f"cmap must be a matplotlib colour map or its name, such as 'viridis', not {self.cmap!r}."
            ) from None
        return tuple(map(to_hex, colours(np.linspace(0, 1, _ANCHORS))))
