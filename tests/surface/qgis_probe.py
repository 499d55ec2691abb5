"""Run by QGIS's own Python: open what a JSON request lists, render it, and report what QGIS made of it.

A request is a list of {"source", "png", "extent", "size"}; the last three are optional.
"""

import json
import os
import sys


def describe(layer):
    box, renderer = layer.extent(), layer.renderer()
    facts = {
        "name": layer.name(),
        "valid": layer.isValid(),
        "source": layer.source(),
        "crs": layer.crs().authid(),
        "crs_name": layer.crs().description(),
        "extent": [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()],
        "renderer": renderer.type() if renderer else None,
    }
    if facts["renderer"] == "singlebandpseudocolor":
        items = renderer.shader().rasterShaderFunction().colorRampItemList()
        facts["stops"] = [[item.value, item.color.name()] for item in items]
        facts["band"] = renderer.band()
    if facts["renderer"] == "graduatedSymbol":
        facts["attribute"] = renderer.classAttribute()
        facts["classes"] = [[r.lowerValue(), r.upperValue(), r.symbol().color().name()] for r in renderer.ranges()]
    if layer.providerType() == "ogr":
        facts["fields"] = layer.fields().names()
        facts["features"] = layer.featureCount()
        facts["styles"] = layer.listStylesInDatabase()[2][: max(layer.listStylesInDatabase()[0], 0)]
    return facts


def path_of(node):
    """The groups that a layer lies in, and its name."""
    return f"{path_of(node.parent())} / {node.name()}" if node.parent().parent() else node.name()


def legend_of(model, node):
    return [entry.data(0) for entry in model.layerLegendNodes(node)]


def render(core, layers, crs, request):
    from qgis.PyQt.QtCore import QSize

    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(crs)
    settings.setOutputSize(QSize(*request["size"]))
    settings.setExtent(core.QgsRectangle(*request["extent"]))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(request["png"])


def inspect(core, request, keep):
    source, report = request["source"], {}
    if source.endswith(".qgs"):
        project = core.QgsProject()
        report["read"] = project.read(source)
        tree = project.layerTreeRoot()
        layers, shown, crs = [node.layer() for node in tree.findLayers()], tree.checkedLayers(), project.crs()
        report.update(title=project.title(), crs=crs.authid(), crs_name=crs.description())
        report["shown"] = [layer.name() for layer in shown]
        report["abstract"] = project.metadata().abstract()
        legends = core.QgsLayerTreeModel(tree)
        report["tree"] = {path_of(node): legend_of(legends, node) for node in tree.findLayers()}
        if "show" in request:
            shown = [layer for layer in layers if layer.name().endswith(request["show"])]
        keep.append(legends)
        keep.append(project)
    else:
        layers = shown = [(core.QgsRasterLayer if source.endswith(".tif") else core.QgsVectorLayer)(source, "layer")]
        crs = layers[0].crs()
    keep.append(layers)  # QGIS crashes if Python frees a layer that it still uses
    report["layers"] = [describe(layer) for layer in layers]
    if "png" in request:
        render(core, shown, crs, request)
    return report


def main():
    from qgis import core

    application = core.QgsApplication([], False)
    application.initQgis()
    keep = []
    with open(sys.argv[1], encoding="utf-8") as file:
        reports = [inspect(core, request, keep) for request in json.load(file)]
    with open(sys.argv[2], "w", encoding="utf-8") as file:
        json.dump(reports, file)
    os._exit(0)  # tearing Qt down in Python's order crashes


if __name__ == "__main__":
    main()
