"""Add what cfgeo wrote to the open project, as it is styled, titled and grouped in the project file beside it."""

from __future__ import annotations

import os
from xml.etree import ElementTree

from qgis.core import (
    QgsLayerDefinition,
    QgsPathResolver,
    QgsProcessingException,
    QgsProject,
    QgsReadWriteContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtXml import QDomDocument

_MODEL_ENTRY = ("cfgeo", "model")


def remember_model(path: str, project: QgsProject) -> None:
    """A model in a temporary folder is hard to find again."""
    project.writeEntry(*_MODEL_ENTRY, path)


def latest_model() -> str | None:
    path = QgsProject.instance().readEntry(*_MODEL_ENTRY)[0]
    return path if os.path.isfile(path) else None


def add_layer(path: str, table: str, title: str, project: QgsProject, shown: bool = True) -> None:
    """A layer of a GeoPackage, at the top, with the style that it holds."""
    layer = QgsVectorLayer(f"{path}|layername={table}", title)
    project.addMapLayer(layer, False)
    project.layerTreeRoot().insertLayer(0, layer).setItemVisibilityChecked(shown)


def add_project(path: str, title: str, project: QgsProject, shown: bool = True) -> None:
    """Its layers go in one new group, at the top."""
    written = ElementTree.parse(path).getroot()
    definition = ElementTree.Element("qlr")  # a layer definition holds the same tree and layers as a project
    definition.append(written.find("layer-tree-group"))
    ElementTree.SubElement(definition, "maplayers").extend(written.find("projectlayers"))
    document = QDomDocument()
    document.setContent(ElementTree.tostring(definition, "utf-8"))
    context = QgsReadWriteContext()
    context.setPathResolver(QgsPathResolver(path))
    context.setProjectTranslator(project)
    group = project.layerTreeRoot().insertGroup(0, f"{title}: {written.findtext('title')}")
    group.setItemVisibilityChecked(shown)
    group.setExpanded(shown)
    loaded, problem = QgsLayerDefinition.loadLayerDefinition(document, project, group, context)
    if not loaded:
        raise QgsProcessingException(f"The results could not be added to this project ({problem}). Open {path}.")
