"""A QGIS project that opens files beside it, with each layer under its title and in its group."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from xml.etree.ElementTree import Element, SubElement

from pyproj import CRS

from cfgeo._io.write.captions import GROUPS, caption_of
from cfgeo._io.write.frames import Frames
from cfgeo._io.write.qml import QGIS_VERSION, document
from cfgeo._io.write.styles import Style, format_values, main_layer

PROJECT = "project.qgs"
TABLES = "Tables"

Bounds = tuple[float, float, float, float]

_GEOMETRIES = {"marker": "Point", "line": "Line", "fill": "Polygon"}  # by the type of a renderer's symbols
_MARGIN = 0.03  # around the data when the project opens, as a share of their longer side


@dataclass(frozen=True)
class ProjectLayer:
    """A raster file, or a `table` of a GeoPackage; a table without a renderer has no geometry."""

    name: str  # of the column or band
    title: str
    file: str
    table: str | None = None
    renderer: Element | None = None
    crs: CRS | None = None
    unit: str = ""
    groups: tuple[str, ...] = ()  # those that it lies in, the outermost first
    visible: bool = False
    constant: float | None = None  # as in `Style`
    temporal: Element | None = None  # when it, or each of its features, is shown

    @property
    def is_frame(self) -> bool:
        """Whether it is one of a series of rasters, which their innermost group switches on and off together."""
        return self.temporal is not None and self.table is None

    @property
    def source(self) -> str:
        return f"./{self.file}" + (f"|layername={self.table}" if self.table else "")

    @property
    def provider(self) -> str:
        return "ogr" if self.table else "gdal"


@dataclass(frozen=True)
class Project:
    """The first layer is on top. `bounds`, in `crs`, are the view that it opens with."""

    title: str
    layers: list[ProjectLayer]
    crs: CRS
    bounds: Bounds
    frames: Frames | None = None  # of an animation


def captioned(
    layers: Iterable[ProjectLayer], styles: Mapping[str, Style], metadata: Mapping[str, str]
) -> list[ProjectLayer]:
    """The layers of one result, titled and in their groups. The main one is first, and alone is switched on."""
    by_name = {layer.name: layer for layer in layers}
    shown = main_layer(list(by_name))
    captions = {name: caption_of(name, metadata) for name in by_name}
    order = [captions[shown].group, *GROUPS]
    return [
        replace(
            by_name[name],
            title=captions[name].title,
            unit="" if captions[name].unit == name else captions[name].unit,
            groups=(captions[name].group,),
            visible=name == shown,
            constant=styles[name].constant,
        )
        for name in sorted(by_name, key=lambda name: (name != shown, order.index(captions[name].group)))
    ]


def within(group: str, layers: Iterable[ProjectLayer]) -> list[ProjectLayer]:
    """The same layers, inside one more group."""
    return [replace(layer, groups=(group, *layer.groups)) for layer in layers]


def table_layers(file: str, names: Iterable[str]) -> list[ProjectLayer]:
    return [ProjectLayer(name, name, file, name, groups=(TABLES,)) for name in names]


def project_file(project: Project) -> str:
    """The text of a `.qgs` file with relative paths. A layer that is the same everywhere is noted, and not drawn."""
    root = Element("qgis", version=QGIS_VERSION, projectname=project.title)
    _text(root, "title", project.title)
    SubElement(root, "projectCrs").append(_crs(project.crs))
    groups: dict[tuple[str, ...], Element] = {(): SubElement(root, "layer-tree-group")}
    canvas = SubElement(root, "mapcanvas", name="theMapCanvas")
    canvas.append(_extent(project.bounds))
    SubElement(canvas, "destinationsrs").append(_crs(project.crs))
    definitions = SubElement(root, "projectlayers")
    drawn = [layer for layer in project.layers if layer.constant is None or layer.visible]
    shown = next((layer for layer in drawn if layer.visible), None)
    for key, layer in zip(_keys(), drawn, strict=False):
        group = _group(groups, layer.groups, shown)
        group.append(_node(key, layer))
        if layer.is_frame:  # the frames share one legend, so only the first shows it
            group.set("checked", group[-1].attrib["checked"])
            group[-1].attrib.update(checked="Qt::Checked", expanded=str(int(len(group) == 1)))
        definitions.append(_definition(key, layer))
    properties = SubElement(root, "properties")
    _text(SubElement(properties, "Paths"), "Absolute", "false").set("type", "bool")
    _text(SubElement(properties, "SpatialRefSys"), "ProjectionsEnabled", "1").set("type", "int")
    notes = [_constants(project.layers)]
    if project.frames is not None:
        settings, widget = project.frames.controller(any(layer.is_frame for layer in drawn))
        root.append(settings)
        properties.append(widget)
        notes.append(project.frames.note)
    about = SubElement(root, "projectMetadata")
    _text(about, "title", project.title)
    _text(about, "abstract", "\n".join(filter(None, notes)))
    return document(root)


def _keys() -> Iterator[str]:
    return (f"cfgeo_layer_{number:03d}" for number in count())


def _group(groups: dict[tuple[str, ...], Element], path: tuple[str, ...], shown: ProjectLayer | None) -> Element:
    """The group at `path`, made if need be. Only those around the layer that is shown are open."""
    if path not in groups:
        is_open = shown is not None and shown.groups[: len(path)] == path
        groups[path] = SubElement(_group(groups, path[:-1], shown), "layer-tree-group", name=path[-1])
        groups[path].attrib.update(checked="Qt::Checked", expanded=str(int(is_open)))
    return groups[path]


def _node(key: str, layer: ProjectLayer) -> Element:
    node = Element("layer-tree-layer", id=key, name=layer.title, source=layer.source, providerKey=layer.provider)
    node.attrib.update(expanded=str(int(layer.visible)), checked="Qt::Checked" if layer.visible else "Qt::Unchecked")
    if layer.table is None:  # the first line of a raster's legend would read "Band 1 (Gray)"
        options = SubElement(SubElement(node, "customproperties"), "Option", type="Map")
        SubElement(options, "Option", name="legend/label-0", value=layer.unit or layer.name, type="QString")
    return node


def _definition(key: str, layer: ProjectLayer) -> Element:
    element = Element("maplayer", type="vector" if layer.table else "raster")
    for tag, text in (("id", key), ("datasource", layer.source), ("layername", layer.title)):
        _text(element, tag, text)
    _text(element, "provider", layer.provider)
    if layer.renderer is None or layer.crs is None:
        element.set("geometry", "No geometry")
        return element
    _text(element, "abstract", f"{layer.name}: {layer.unit}" if layer.unit else layer.name)
    if (symbol := layer.renderer.find(".//symbol")) is not None:
        element.set("geometry", _GEOMETRIES[symbol.attrib["type"]])
    SubElement(element, "srs").append(_crs(layer.crs))
    element.extend([layer.renderer] if layer.temporal is None else [layer.renderer, layer.temporal])
    return element


def _constants(layers: Sequence[ProjectLayer]) -> str:
    return "\n".join(
        f"{layer.title} ({layer.name} in {layer.file}) is {format_values([layer.constant])[0]} everywhere."
        for layer in layers
        if layer.constant is not None
    )


def _crs(crs: CRS) -> Element:
    element = Element("spatialrefsys")
    _text(element, "wkt", crs.to_wkt())
    if authority := crs.to_authority(min_confidence=100):
        _text(element, "authid", ":".join(authority))
    _text(element, "description", crs.name)
    return element


def _extent(bounds: Bounds) -> Element:
    west, south, east, north = bounds
    margin = _MARGIN * max(east - west, north - south)
    element = Element("extent")
    edges = {"xmin": west - margin, "ymin": south - margin, "xmax": east + margin, "ymax": north + margin}
    for tag, value in edges.items():
        _text(element, tag, repr(float(value)))
    return element


def _text(parent: Element, tag: str, text: str) -> Element:
    element = SubElement(parent, tag)
    element.text = text
    return element
