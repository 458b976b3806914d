"""Run by the system's Python: loads a raster in QGIS, draws it, and prints what QGIS sees."""

import json
import sys

from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings, QgsRasterLayer
from qgis.PyQt.QtCore import QSize

application = QgsApplication([], False)
application.initQgis()
layer = QgsRasterLayer(sys.argv[1], "map")
extent, settings = layer.extent(), QgsMapSettings()
settings.setLayers([layer])
settings.setExtent(extent)
settings.setOutputSize(QSize(8 * layer.width(), 8 * layer.height()))
job = QgsMapRendererSequentialJob(settings)
job.start()
job.waitForFinished()
job.renderedImage().save(sys.argv[2])
found = {
    "crs": layer.crs().authid(),
    "extent": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
    "classes": [
        [entry.value, entry.label, entry.color.name()] for entry in layer.renderer().classes()
    ],
}
print(json.dumps(found), flush=True)
