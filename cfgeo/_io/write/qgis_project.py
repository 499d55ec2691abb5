"""A QGIS project that opens files beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

from pyproj import CRS

from cfgeo._geo.grid import Grid
from cfgeo._io.write.qml import QGIS_VERSION, document


@dataclass(frozen=True)
class ProjectLayer:
    """A raster file, or a `table` of a GeoPackage; a table without a renderer has no geometry."""

    name: str
    file: str
    renderer: Element | None = None
    table: str | None = None
    visible: bool = False

    @property
    def source(self) -> str:
        return f"./{self.file}" + (f"|layername={self.table}" if self.table else "")

    @property
    def provider(self) -> str:
        return "ogr" if self.table else "gdal"


def project_file(title: str, layers: Sequence[ProjectLayer], grid: Grid) -> str:
    """The text of a `.qgs` file with relative paths, zoomed to `grid`. The first layer is on top."""
    root = Element("qgis", version=QGIS_VERSION, projectname=title)
    _text(root, "title", title)
    SubElement(root, "projectCrs").append(_crs(grid.crs))
    tree = SubElement(root, "layer-tree-group")
    canvas = SubElement(root, "mapcanvas", name="theMapCanvas")
    canvas.append(_extent(grid))
    SubElement(canvas, "destinationsrs").append(_crs(grid.crs))
    definitions = SubElement(root, "projectlayers")
    for number, layer in enumerate(layers):
        key = f"cfgeo_layer_{number:03d}"
        node = SubElement(tree, "layer-tree-layer", id=key, name=layer.name, source=layer.source)
        node.attrib.update(providerKey=layer.provider, expanded=str(int(layer.visible)))
        node.set("checked", "Qt::Checked" if layer.visible else "Qt::Unchecked")
        definitions.append(_definition(key, layer, grid))
    properties = SubElement(root, "properties")
    _text(SubElement(properties, "Paths"), "Absolute", "false").set("type", "bool")
    _text(SubElement(properties, "SpatialRefSys"), "ProjectionsEnabled", "1").set("type", "int")
    return document(root)


def _definition(key: str, layer: ProjectLayer, grid: Grid) -> Element:
    element = Element("maplayer", type="vector" if layer.table else "raster")
    for tag, text in (("id", key), ("datasource", layer.source), ("layername", layer.name)):
        _text(element, tag, text)
    _text(element, "provider", layer.provider)
    if layer.table:
        element.set("geometry", "No geometry" if layer.renderer is None else "Polygon")
    if layer.renderer is not None:
        SubElement(element, "srs").append(_crs(grid.crs))
        element.append(layer.renderer)
    return element


def _crs(crs: CRS) -> Element:
    element = Element("spatialrefsys")
    _text(element, "wkt", crs.to_wkt())
    if authority := crs.to_authority(min_confidence=100):
        _text(element, "authid", ":".join(authority))
    _text(element, "description", crs.name)
    return element


def _extent(grid: Grid) -> Element:
    element = Element("extent")
    for tag, value in zip(("xmin", "ymin", "xmax", "ymax"), grid.bounds, strict=True):
        _text(element, tag, repr(float(value)))
    return element


def _text(parent: Element, tag: str, text: str) -> Element:
    element = SubElement(parent, tag)
    element.text = text
    return element
