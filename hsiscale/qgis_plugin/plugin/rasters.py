"""Raster layers as the files that hsiscale opens."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from osgeo import gdal
from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingException, QgsRasterLayer

# How GDAL names one array in a file, as in NETCDF:"scene.nc":reflectance.
_SUBDATASET = re.compile(r'(?:NETCDF|HDF5):"?(?P<path>.+?)"?:/*(?P<variable>[^:]+)')
_OPEN_OPTION = "|option:"  # QGIS puts each after the source.


class Raster(NamedTuple):
    """What is needed of a layer. Unlike the layer, it may be used on any thread.

    Attributes:
        source: As GDAL opens it.
        nodata: The additional values in the layer's properties.
        has_other_crs: Whether its CRS in QGIS differs from its file's.
    """

    name: str
    source: str
    crs: QgsCoordinateReferenceSystem
    nodata: list[float]
    has_other_crs: bool

    @classmethod
    def of(cls, layer: QgsRasterLayer) -> Raster:
        if layer.providerType() != "gdal":
            raise QgsProcessingException(
                f"“{layer.name()}” is not a file. Save it with Export > Save As, and choose that."
            )
        file = layer.dataProvider()
        return cls(
            name=layer.name(),
            source=layer.source().partition(_OPEN_OPTION)[0],
            crs=layer.crs(),
            nodata=[one.min() for one in file.userNoDataValues(1) if one.min() == one.max()],
            has_other_crs=file.crs().isValid() and layer.crs() != file.crs(),
        )

    @property
    def path(self) -> str:
        subdataset = _SUBDATASET.fullmatch(self.source)
        path = subdataset["path"] if subdataset else self.source
        return os.path.abspath(path) if os.path.exists(path) else path

    def files(self) -> list[str]:
        """Return all that GDAL reads for it, such as the sources of a virtual raster."""
        try:
            dataset = gdal.Open(self.source) if os.path.exists(self.path) else None
        except RuntimeError:  # GDAL raises or returns None, as other plugins have set it.
            dataset = None
        return [self.path, *((dataset.GetFileList() or []) if dataset else [])]


def arguments_of(
    rasters: Sequence[Raster], variables: bool = True, nodata: bool = True
) -> list[str]:
    """Return a scene's files, the flags that choose arrays within them, and its nodata."""
    subdatasets = filter(None, (_SUBDATASET.fullmatch(raster.source) for raster in rasters))
    arguments = [raster.path for raster in rasters]
    arguments += [f"--variable={found['variable']}" for found in subdatasets if variables]
    arguments += [f"--nodata={value}" for value in rasters[0].nodata[:1] if nodata]
    return list(dict.fromkeys(arguments))
