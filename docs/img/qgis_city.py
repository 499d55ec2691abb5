"""Make qgis-city.png: export the simulated city, and open the project in QGIS's own Layers panel and map canvas.

    python docs/img/qgis_city.py

The script runs itself a second time in QGIS's Python, which is /usr/bin/python3 unless CFGEO_QGIS_PYTHON is set.
It opens the group Uncertainty, and changes nothing else.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

PICTURE = Path(__file__).with_name("qgis-city.png")
PANEL, MAP, HEIGHT = 470, 760, 600  # pixels


def export_and_draw() -> None:
    import cfgeo

    model = cfgeo.fit(cfgeo.datasets.load("city"), "cases ~ pop + com", family="poisson")
    with tempfile.TemporaryDirectory() as folder:
        project = model.predict_grid(500, exceed=5).export(folder)
        python = os.environ.get("CFGEO_QGIS_PYTHON", "/usr/bin/python3")
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
        subprocess.run([python, __file__, project, PICTURE], env=environment, check=True)


def draw(project_path: str, picture: str) -> None:
    from qgis import core, gui
    from qgis.PyQt.QtCore import QEventLoop
    from qgis.PyQt.QtWidgets import QHBoxLayout, QWidget

    application = core.QgsApplication([], True)
    application.initQgis()
    project = core.QgsProject.instance()
    window = QWidget()
    panel = gui.QgsLayerTreeView()
    panel.setFixedSize(PANEL, HEIGHT)
    canvas = gui.QgsMapCanvas()
    canvas.setObjectName("theMapCanvas")  # as in QGIS, so that it takes its view from the project
    canvas.setFixedSize(MAP, HEIGHT)
    layout = QHBoxLayout(window)
    layout.addWidget(panel)
    layout.addWidget(canvas)
    window.show()
    project.read(project_path)
    tree = core.QgsLayerTreeModel(project.layerTreeRoot())
    tree.setFlag(core.QgsLayerTreeModel.AllowNodeChangeVisibility)
    panel.setModel(tree)
    project.layerTreeRoot().findGroup("Uncertainty").setExpanded(True)
    canvas.setDestinationCrs(project.crs())
    canvas.setLayers(project.layerTreeRoot().checkedLayers())
    loop = QEventLoop()
    canvas.mapCanvasRefreshed.connect(loop.quit)
    canvas.refresh()
    loop.exec()
    os._exit(0 if window.grab().save(picture) else 1)  # tearing Qt down in Python's order crashes


if __name__ == "__main__":
    draw(*sys.argv[1:]) if len(sys.argv) > 1 else export_and_draw()
