"""Make qgis-city.png: export the simulated city, and have headless QGIS draw four layers of the project.

    python docs/img/qgis_city.py

The script runs itself a second time in QGIS's Python, which is /usr/bin/python3 unless CFGEO_QGIS_PYTHON is set.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

LAYERS = ("pred", "pred_cv", "large_scale", "small_scale")
PICTURE = Path(__file__).with_name("qgis-city.png")
MAP, LEGEND, HEIGHT = 105, 30, 76  # millimetres


def export_and_draw() -> None:
    import cfgeo

    model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
    with tempfile.TemporaryDirectory() as folder:
        project = model.predict_grid(500).export(folder)
        python = os.environ.get("CFGEO_QGIS_PYTHON", "/usr/bin/python3")
        subprocess.run([python, __file__, project], env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}, check=True)


def draw(project_path: str) -> None:
    from qgis import core
    from qgis.PyQt.QtCore import QRectF

    application = core.QgsApplication([], False)
    application.initQgis()
    project = core.QgsProject.instance()
    project.read(project_path)
    layout = core.QgsLayout(project)
    layout.initializeDefaults()
    layout.pageCollection().page(0).setPageSize(core.QgsLayoutSize(2 * (MAP + LEGEND), 2 * HEIGHT))
    for number, name in enumerate(LAYERS):
        layer = project.mapLayersByName(name)[0]
        left, top = number % 2 * (MAP + LEGEND), number // 2 * HEIGHT
        view, legend = core.QgsLayoutItemMap(layout), core.QgsLayoutItemLegend(layout)
        view.attemptSetSceneRect(QRectF(left + 1, top + 1, MAP - 1, HEIGHT - 2))
        view.setLayers([layer])
        view.zoomToExtent(layer.extent())
        legend.setAutoUpdateModel(False)
        legend.model().rootGroup().clear()
        node = legend.model().rootGroup().addLayer(layer)
        entries = len(legend.model().layerLegendNodes(node))
        core.QgsMapLayerLegendUtils.setLegendNodeOrder(node, list(range(1, entries)))  # without the band's name
        legend.model().refreshLayerLegend(node)
        legend.setSymbolHeight(3)
        legend.rstyle(core.QgsLegendStyle.Symbol).setMargin(core.QgsLegendStyle.Top, 0.4)
        legend.attemptMove(core.QgsLayoutPoint(left + MAP, top + 2))
        layout.addLayoutItem(view)
        layout.addLayoutItem(legend)
    saved = core.QgsLayoutExporter(layout).renderPageToImage(0, dpi=100).save(str(PICTURE))
    os._exit(0 if saved else 1)  # tearing Qt down in Python's order crashes


if __name__ == "__main__":
    draw(sys.argv[1]) if len(sys.argv) > 1 else export_and_draw()
