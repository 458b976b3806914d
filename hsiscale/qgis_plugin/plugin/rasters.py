"""Raster layers as the files that hsiscale opens."""

from __future__ import annotations

import os
import re

from osgeo import gdal
from qgis.core import QgsProcessingException, QgsRasterLayer

from .job import Job

# How GDAL names one array in a file, as in NETCDF:"scene.nc":reflectance.
_SUBDATASET = re.compile(r'(?:NETCDF|HDF5):"?(?P<path>.+?)"?:/*(?P<variable>[^:]+)')


def input_raster(job: Job) -> QgsRasterLayer:
    """Return the layer of the INPUT parameter."""
    layer = job.algorithm.parameterAsRasterLayer(job.parameters, "INPUT", job.context)
    if layer is None:
        raise QgsProcessingException(job.algorithm.invalidRasterError(job.parameters, "INPUT"))
    return layer


def scene_arguments(job: Job) -> list[str]:
    """Return the scene's files, the flags that choose arrays within them, and its nodata."""
    others = job.algorithm.parameterAsLayerList(job.parameters, "MORE_INPUTS", job.context)
    layers = [input_raster(job), *others]
    paths = [raster_file(job, layer) for layer in layers]
    subdatasets = [_SUBDATASET.fullmatch(layer.source()) for layer in layers]
    variables = [f"--variable={found['variable']}" for found in subdatasets if found]
    arguments = dict.fromkeys(paths if job.is_set("VARIABLE") else paths + variables)
    return [*arguments, *nodata_flags(job, layers[0])]


def raster_file(job: Job, layer: QgsRasterLayer) -> str:
    """Return the path of a layer's file, and count it among the job's inputs."""
    if layer.providerType() != "gdal":
        raise QgsProcessingException(
            f"“{layer.name()}” is not a file. Save it with Export > Save As, and choose that."
        )
    file_crs = layer.dataProvider().crs()
    if file_crs.isValid() and layer.crs() != file_crs:
        job.feedback.pushWarning(
            f"“{layer.name()}” has another CRS in QGIS than in its file, and hsiscale reads the "
            "file's. To change that, use Raster > Projections > Assign Projection."
        )
    subdataset = _SUBDATASET.fullmatch(layer.source())
    path = subdataset["path"] if subdataset else layer.source()
    if os.path.exists(path):
        path = os.path.abspath(path)
        job.inputs += [path, *_files_behind(layer)]
    return path


def nodata_flags(job: Job, layer: QgsRasterLayer) -> list[str]:
    """Return the additional nodata value in the layer's properties, unless the dialog has one."""
    ranges = layer.dataProvider().userNoDataValues(1)
    values = [entry.min() for entry in ranges if entry.min() == entry.max()]
    return [] if job.is_set("NODATA") else [f"--nodata={value}" for value in values[:1]]


def _files_behind(layer: QgsRasterLayer) -> list[str]:
    """Return all that GDAL reads for a layer, such as the sources of a virtual raster."""
    try:
        dataset = gdal.Open(layer.source())
    except RuntimeError:  # GDAL raises or returns None, as other plugins have set it.
        return []
    return (dataset.GetFileList() or []) if dataset else []
