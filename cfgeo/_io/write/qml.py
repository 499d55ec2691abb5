"""QGIS styles as XML. Everything goes through ElementTree, so names stay text."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from cfgeo._io.write.styles import NO_DATA, Style, format_values, sample_ramp

QGIS_VERSION = "3.22.0"

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MARKER = 2.6  # millimetres across, for points that are few
_LEAST_MARKER = 0.8  # and for any number of them
_FEW_POINTS = 500  # the outlines of more would hide their colours
_FEW_POLYGONS = 500  # more are drawn without borders
_BORDER = "80,80,80,120"
_PRECISION = 1e9  # a class reaches one part in this beyond its value, to hold it despite rounding


def document(root: Element) -> str:
    """The text of a style or project file."""
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode")) + "\n"


def style_file(renderer: Element, temporal: Element | None = None) -> str:
    """The text of a `.qml` file."""
    root = Element(
        "qgis", version=QGIS_VERSION, styleCategories="Symbology" if temporal is None else "Symbology|Temporal"
    )
    root.extend([renderer] if temporal is None else [renderer, temporal])
    return document(root)


def raster_renderer(style: Style, band: int = 1) -> Element:
    """A colour ramp with a stop on each class edge. The range is written out, or QGIS would estimate it."""
    low = repr(style.edges[0])
    high = repr(style.edges[-1])
    pipe = Element("pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="singlebandpseudocolor", band=str(band), opacity="1")
    renderer.attrib.update(alphaBand="-1", classificationMin=low, classificationMax=high)
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED")
    shader.attrib.update(classificationMode="1", clip="0", minimumValue=low, maximumValue=high)
    values, colours = _stops(style)
    for value, colour, label in zip(values, colours, format_values(values), strict=True):
        SubElement(shader, "item", value=repr(value), color=colour, label=label, alpha="255")
    SubElement(shader, "rampLegendSettings", useContinuousLegend="0")  # a linear bar would hide skewed stops
    return pipe


def _stops(style: Style) -> tuple[list[float], list[str]]:
    edges = list(style.edges)
    if not style.diverging:
        return edges, sample_ramp(style.ramp, len(edges))
    colours = sample_ramp(style.ramp, len(edges))
    half = len(edges) // 2
    return [*edges[:half], style.neutral, *edges[half:]], [
        *colours[:half],
        *sample_ramp(style.ramp, 1),
        *colours[half:],
    ]


def vector_renderer(style: Style, column: str, dimension: int, count: int, has_gaps: bool) -> Element:
    """Graduated colours for `count` points (`dimension` 0), lines (1) or polygons (2).

    QGIS hides the features that fall in no class, so with `has_gaps` those without a value get a grey one.
    """
    classes = list(zip(style.edges[:-1], style.edges[1:], style.labels, style.colours, strict=True))
    attribute = column
    if has_gaps:
        below = style.edges[0] - (style.edges[-1] - style.edges[0])
        quoted = column.replace('"', '""')
        attribute = f'coalesce("{quoted}", {below!r})'
        classes.append((below - abs(below) / _PRECISION, (below + style.edges[0]) / 2, "No value", NO_DATA))
    renderer = Element("renderer-v2", type="graduatedSymbol", attr=attribute, graduatedMethod="GraduatedColor")
    ranges = SubElement(renderer, "ranges")
    symbols = SubElement(renderer, "symbols")
    for number, (low, high, label, colour) in enumerate(classes):
        SubElement(ranges, "range", lower=repr(low), upper=repr(high), symbol=str(number), label=label, render="true")
        symbols.append(_symbol(str(number), colour, dimension, count))
    return renderer


def _symbol(name: str, colour: str, dimension: int, count: int) -> Element:
    rgba = ",".join(str(channel) for channel in (*bytes.fromhex(colour[1:]), 255))
    size = max(_MARKER * min(_FEW_POINTS / max(count, 1), 1) ** (1 / 4), _LEAST_MARKER)
    outline = {"outline_color": _BORDER, "outline_width": "0"} if count <= _FEW_POINTS else {"outline_style": "no"}
    # A hairline in the fill's colour closes the seams that antialiasing leaves between cells.
    border = {"outline_color": _BORDER if count <= _FEW_POLYGONS else rgba, "outline_width": "0"}
    kind, layer_class, properties = (
        ("marker", "SimpleMarker", {"color": rgba, "size": f"{size:.2g}"} | outline),
        ("line", "SimpleLine", {"line_color": rgba, "line_width": "0.6"}),
        ("fill", "SimpleFill", {"color": rgba} | border),
    )[dimension]
    symbol = Element("symbol", name=name, type=kind, alpha="1")
    options = SubElement(SubElement(symbol, "layer", {"class": layer_class, "enabled": "1"}), "Option", type="Map")
    for key, value in properties.items():
        SubElement(options, "Option", name=key, value=value, type="QString")
    return symbol
