"""The raster layers of a QGIS project that plays a series of maps.

Before version 3.38, QGIS gives a raster layer one range of time, so each band that is played is a layer of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cfgeo._io.write import qml
from cfgeo._io.write.frames import Frames
from cfgeo._io.write.qgis_project import ProjectLayer
from cfgeo._io.write.styles import Style
from cfgeo.errors import LONG_LIST, option, some, warn

_MOST_LAYERS = 600  # QGIS opens the file once for each, so many more would make the project slow to load


def animated(layers: Sequence[ProjectLayer], styles: Mapping[str, Style], frames: Frames) -> list[ProjectLayer]:
    """A group for each layer that changes, with a layer for each frame, all in one style."""
    changing = [layer.name for layer in layers if layer.name not in frames.lasting and layer.constant is None]
    played = changing[: max(_MOST_LAYERS // len(frames), 1)]
    if still := changing[len(played) :]:
        warn(
            f"With {len(frames):,} times, the QGIS project plays only {some(played, LONG_LIST)}, and shows the last "
            f"time of {len(still)} other layers, whose files hold every time. Choose others with "
            + option("layers")
            + "."
        )
    out = []
    for layer in layers:
        style = styles[layer.name]
        if layer.name in played:
            out += [_frame(layer, style, frames, step) for step in reversed(range(len(frames)))]
        elif layer.name in still:
            last = qml.raster_renderer(style, len(frames))
            out.append(replace(layer, title=f"{layer.title}, {frames.titles[-1]} only", renderer=last))
        else:
            out.append(layer)
    return out


def _frame(layer: ProjectLayer, style: Style, frames: Frames, step: int) -> ProjectLayer:
    return replace(
        layer,
        title=frames.titles[step],
        renderer=qml.raster_renderer(style, step + 1),
        groups=(*layer.groups, layer.title),
        temporal=frames.raster_range(step),
    )
