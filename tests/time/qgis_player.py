"""Run by QGIS's own Python: open projects, let the real temporal controller play them, and render each frame.

A request is a list of {"project", "extent", "size"}, and optionally "show": the end of the name of the layers to draw.
"""

import json
import os
import sys


def play(core, gui, request, stem, keep):
    from qgis.PyQt.QtCore import QSize, Qt

    project = core.QgsProject.instance()
    project.clear()
    widget = gui.QgsTemporalControllerWidget()  # it takes its settings from each project that is read
    keep.append(widget)
    assert project.read(request["project"])
    tree = project.layerTreeRoot()
    layers = [node.layer() for node in tree.findLayers()]
    shown = (
        [one for one in layers if one.name().endswith(request["show"])] if "show" in request else tree.checkedLayers()
    )
    controller = widget.temporalController()
    frames = []
    for number in range(controller.totalFrameCount()):
        when = controller.dateTimeRangeForFrameNumber(number)
        settings = core.QgsMapSettings()
        settings.setLayers(shown)
        settings.setDestinationCrs(project.crs())
        settings.setOutputSize(QSize(*request["size"]))
        settings.setExtent(core.QgsRectangle(*request["extent"]))
        settings.setIsTemporal(True)
        settings.setTemporalRange(when)
        job = core.QgsMapRendererSequentialJob(settings)
        job.start()
        job.waitForFinished()
        job.renderedImage().save(f"{stem}-{number}.png")
        active = [one.name() for one in shown if one.temporalProperties().isVisibleInTemporalRange(when)]
        frames.append({"start": when.begin().toString(Qt.ISODate), "layers": active, "png": f"{stem}-{number}.png"})
    return {
        "valid": all(layer.isValid() for layer in layers),
        "animated": controller.navigationMode() == core.QgsTemporalNavigationObject.Animated,
        "stops": [stops(layer) for layer in shown if layer.providerType() == "gdal"],
        "abstract": project.metadata().abstract(),
        "frames": frames,
    }


def stops(layer):
    return [
        [item.value, item.color.name()] for item in layer.renderer().shader().rasterShaderFunction().colorRampItemList()
    ]


def main():
    from qgis import core, gui

    application = core.QgsApplication([], True)
    application.initQgis()
    keep = []
    with open(sys.argv[1], encoding="utf-8") as file:
        request = json.load(file)
    reports = [play(core, gui, one, f"{sys.argv[2]}-{k}", keep) for k, one in enumerate(request["projects"])]
    alone = core.QgsVectorLayer(request["layer"], "layer")
    with open(sys.argv[2], "w", encoding="utf-8") as file:
        json.dump({"projects": reports, "layer_starts_at": alone.temporalProperties().startField()}, file)
    os._exit(0)  # tearing Qt down in Python's order crashes


if __name__ == "__main__":
    main()
