"""Run by QGIS's own Python, in a folder of inputs: use the installed plugin, and write down what happened."""

import json
import os
import sys
import time
from unittest import mock

from qgis import core, gui, utils
from qgis.PyQt import QtWidgets


class Log(core.QgsProcessingFeedback):
    """With `cancel_at`, it presses Cancel when that stage of the work begins."""

    def __init__(self, cancel_at=None):
        super().__init__()
        self.facts = {"info": [], "warnings": [], "console": "", "progress": [], "stages": [], "commands": []}
        self.cancel_at = cancel_at
        self.progressChanged.connect(self.facts["progress"].append)

    def pushInfo(self, text):
        self.facts["info"].append(text)

    def pushWarning(self, text):
        self.facts["warnings"].append(text)

    def pushCommandInfo(self, text):
        self.facts["commands"].append(text)

    def pushConsoleInfo(self, text):
        self.facts["console"] += text

    def setProgressText(self, text):
        self.facts["stages"].append(text)
        if text == self.cancel_at:
            self.cancel()


def start():
    application = core.QgsApplication([], True)
    application.initQgis()
    sys.path += [os.path.join(core.QgsApplication.pkgDataPath(), "python", "plugins"), os.path.abspath("plugins")]
    utils.iface = mock.Mock(spec=gui.QgisInterface)
    utils.iface.mainWindow.return_value = QtWidgets.QMainWindow()
    utils.iface.mapCanvas.return_value = gui.QgsMapCanvas()
    utils.iface.activeLayer.return_value = None
    utils.iface.browserModel.return_value = gui.QgsBrowserGuiModel()
    utils.plugin_paths = [os.path.abspath("plugins")]
    from processing.core.ProcessingConfig import ProcessingConfig

    ProcessingConfig.initialize()
    utils.updateAvailablePlugins()
    assert utils.loadPlugin("cfgeo_qgis") and utils.startPlugin("cfgeo_qgis")
    return application


def opened(name):
    layer = core.QgsRasterLayer(name, name[:-4]) if name.endswith(".tif") else core.QgsVectorLayer(name, name[:-5])
    return core.QgsProject.instance().addMapLayer(layer)


def describe(node):
    layer = node.layer()
    path = [node.name()]
    while (node := node.parent()).parent():
        path.insert(0, node.name())
    return {"path": path, "valid": layer.isValid(), "renderer": layer.renderer() and layer.renderer().type()}


def run(tool, cancel_at=None, **parameters):
    import processing

    tree = core.QgsProject.instance().layerTreeRoot()
    before = set(tree.findLayerIds())
    log = Log(cancel_at)
    begun = time.monotonic()
    try:
        log.facts["outputs"] = processing.run(f"cfgeo:{tool}", parameters, feedback=log)
    except core.QgsProcessingException as error:
        log.facts["error"] = str(error)
    log.facts["seconds"] = time.monotonic() - begun
    added = [node for node in tree.findLayers() if node.layerId() not in before]
    log.facts["shown"] = [node.name() for node in added if node.isVisible()]
    return log.facts | {"layers": [describe(node) for node in added]}


def with_python(path, removed=False, **parameters):
    from processing.core.ProcessingConfig import ProcessingConfig

    ProcessingConfig.setSettingValue("CFGEO_PYTHON", path)
    if removed:
        os.remove(path)
    try:
        return run("aggregate", **parameters)
    finally:
        ProcessingConfig.setSettingValue("CFGEO_PYTHON", "")


def dialog_of(tool):
    import processing

    dialog = processing.createAlgorithmDialog(f"cfgeo:{tool}")
    dialog.show()
    QtWidgets.QApplication.processEvents()
    return dialog


def choices(dialog):
    """The items of every list in a dialog."""
    boxes = dialog.findChildren(QtWidgets.QComboBox)
    return [[box.itemText(k) for k in range(box.count())] for box in boxes]


def scenes():
    project = core.QgsProject.instance()
    cells, zones, events, people, slope = map(opened, sys.argv[2:])
    yield (
        "tools",
        [tool.displayName() for tool in core.QgsApplication.processingRegistry().providerById("cfgeo").algorithms()],
    )
    yield "dialog", choices(dialog_of("fit"))

    scratch = project.addMapLayer(cells.materialize(core.QgsFeatureRequest()))
    scratch.selectByExpression('"zone" < 30')
    selection = core.QgsProcessingFeatureSourceDefinition(scratch.id(), selectedFeaturesOnly=True)
    picked = {"RESPONSE": "new cases", "COVARIATES": ["x"], "EXPOSURE": "pop", "FAMILY": 0, "PER": 1000, "EXCEED": 50}
    yield "fit", run("fit", INPUT=selection, **picked, WRITE_REPORT=False, OUTPUT="fit & 地図")
    model = os.path.abspath("fit & 地図/model.cfgeo")

    yield "offered", dialog_of("predict").createProcessingParameters()["MODEL"]

    grid = {"CELL_SIZE": 500, "RASTERS": [slope], "CONSTANTS": "pop=100", "LAYERS": "pred, pred_cv"}
    yield "predict", run("predict", MODEL=model, **grid, OUTPUT="TEMPORARY_OUTPUT")
    zones.setSubsetString('"zone" < 5')
    yield "aggregate", run("aggregate", MODEL=model, ZONES=zones, RELATIVE=True, OUTPUT="totals")
    yield "count", run("count", INPUT=events, AREA=zones, CELL_SIZE=1000, OUTPUT="counts.gpkg")
    zones.setSubsetString("")
    fine = {"RESPONSE": "cases", "POPULATION": people, "RASTERS": [slope], "CELL_SIZE": 500, "PER": 1000}
    yield "downscale", run("downscale", INPUT=zones, **fine, OUTPUT="fine")

    huge = {"CELL_SIZE": 0.5, "LAYERS": "field"}
    yield "cancel", run("predict", cancel_at="Predicting", MODEL=model, **huge, OUTPUT="cancelled")
    yield "again", run("aggregate", MODEL=model, OUTPUT="totals")
    os.symlink(sys.executable, "python3")
    yield "no python", with_python(os.path.abspath("python3"), removed=True, MODEL=model, OUTPUT="none")
    yield "no cfgeo", with_python(sys.executable, MODEL=model, OUTPUT="none")
    yield "both", run("fit", INPUT=cells, RESPONSE="x", FORMULA="x ~ 1", OUTPUT="none")
    yield "neither", run("fit", INPUT=cells, OUTPUT="none")
    yield "clash", run("fit", INPUT=cells, RESPONSE="pop", RASTERS=[slope], OUTPUT="none")
    scratch.removeSelection()
    yield "empty", run("fit", INPUT=selection, RESPONSE="x", OUTPUT="none")
    slope.setCrs(core.QgsCoordinateReferenceSystem("EPSG:27700"))
    yield "other crs", run("predict", MODEL=model, RASTERS=[slope], OUTPUT="none")
    utils.unloadPlugin("cfgeo_qgis")
    yield "unloaded", core.QgsApplication.processingRegistry().providerById("cfgeo") is None


if __name__ == "__main__":
    application = start()
    found = dict(scenes())
    with open(sys.argv[1], "w", encoding="utf-8") as file:
        json.dump(found, file)
    os._exit(0)  # tearing Qt down in Python's order crashes
