"""The part of a raster to work on: the EXTENT and MASK parameters."""

from __future__ import annotations

import math
import shutil
from pathlib import Path

from osgeo import gdal
from qgis.core import (
    QgsFeatureRequest,
    QgsFields,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsRasterLayer,
    QgsRectangle,
)

from .job import Job
from .process import check_cancelled
from .vectors import make_feature, read_features, write_features

# QGIS draws a raster that has no place below y = 0.
_UNPLACED_TRANSFORM = (0, 1, 0, 0, 0, -1)
_ROUNDING = 1e-3  # Of a pixel. An extent that is meant to follow the grid may be off by so much.


class Area:
    """`extent` is in the raster's CRS, and None if it was not set or holds the whole raster."""

    def __init__(self, job: Job, raster: QgsRasterLayer) -> None:
        self._job = job
        self._raster = raster
        self.extent: QgsRectangle | None = None
        extent = job.algorithm.parameterAsExtent(
            job.parameters, "EXTENT", job.context, raster.crs()
        )
        if extent.isNull() or extent.contains(raster.extent()):
            return
        if extent.intersect(raster.extent()).isEmpty():
            raise QgsProcessingException(
                f"The extent lies outside “{raster.name()}”. Choose another, or clear it."
            )
        self.extent = extent

    def holds(self, source: QgsProcessingFeatureSource) -> bool:
        """Whether the extent holds all of the source's features that lie on the raster."""
        if self.extent is None:
            return True
        whole = self._raster.extent()
        parts = (shape.boundingBox() for shape in self._geometries(source))
        return all(
            self.extent.contains(part.intersect(whole)) for part in parts if part.intersects(whole)
        )

    def mask_flags(self, *, with_extent: bool = True, margin: int = 0) -> list[str]:
        """Export what is to be kept, with a margin of pixels round the extent, for `--mask`."""
        job = self._job
        source = job.algorithm.parameterAsSource(job.parameters, "MASK", job.context)
        shapes = None if source is None else self._geometries(source)
        if with_extent and self.extent is not None:
            pixel = max(self._raster.rasterUnitsPerPixelX(), self._raster.rasterUnitsPerPixelY())
            box = QgsGeometry.fromRect(self.extent.buffered(margin * pixel))
            shapes = [box] if shapes is None else [s.makeValid().intersection(box) for s in shapes]
        if shapes is None:
            return []
        features = [make_feature(QgsFields(), shape, []) for shape in shapes if shape.area() > 0]
        if not features:
            raise QgsProcessingException(
                "The mask has no polygons to keep. Check its selection, and the extent."
            )
        path = job.folder / ("exported-area.gpkg" if with_extent else "exported-mask.gpkg")
        write_features(job, path, features, QgsFields(), self._raster.crs())
        job.layer_names[path.name] = "Extent" if source is None else source.sourceName()
        return [f"--mask={path.name}"]

    def crop(self, path: Path) -> None:
        """Cut a GeoTIFF down to the pixels that the extent touches, keeping its legend.

        Outside its mask, hsiscale's map has the size of the scene but holds no data.
        """
        if self.extent is None:
            return
        cropped = path.with_name(f"cropped-{path.name}")
        whole = gdal.Open(str(path))
        written = gdal.Translate(
            str(cropped),
            whole,
            format="GTiff",
            srcWin=_pixel_window(whole, self.extent),
            creationOptions=["TILED=YES", "COMPRESS=DEFLATE", "BIGTIFF=IF_SAFER"],
            callback=lambda *progress: int(not self._job.feedback.isCanceled()),
        )
        check_cancelled(self._job.feedback)
        if written is None:
            raise QgsProcessingException(f"Cannot crop the map: {gdal.GetLastErrorMsg()}")
        del written, whole  # Closes their files.
        for sidecar in ("", ".aux.xml"):
            if Path(f"{cropped}{sidecar}").exists():
                shutil.move(f"{cropped}{sidecar}", f"{path}{sidecar}")

    def _geometries(self, source: QgsProcessingFeatureSource) -> list[QgsGeometry]:
        """Return the source's geometries in the raster's CRS."""
        request = QgsFeatureRequest()
        request.setDestinationCrs(self._raster.crs(), self._job.context.transformContext())
        return [item.geometry() for item in read_features(source, request) if item.hasGeometry()]


def _pixel_window(dataset: gdal.Dataset, extent: QgsRectangle) -> list[int]:
    """Return the left, top, width and height of the pixels round an extent, on any grid."""
    transform = dataset.GetGeoTransform(can_return_null=True)
    if transform is None and dataset.GetGCPCount():
        transform = gdal.GCPsToGeoTransform(dataset.GetGCPs())
    to_pixels = gdal.InvGeoTransform(transform or _UNPLACED_TRANSFORM)
    corners = [
        gdal.ApplyGeoTransform(to_pixels, x, y)
        for x in (extent.xMinimum(), extent.xMaximum())
        for y in (extent.yMinimum(), extent.yMaximum())
    ]
    left, width = _span([col for col, _ in corners], dataset.RasterXSize)
    top, height = _span([row for _, row in corners], dataset.RasterYSize)
    return [left, top, width, height]


def _span(positions: list[float], size: int) -> tuple[int, int]:
    """Return the first pixel and the number of pixels that cover the positions along an axis."""
    start = min(max(math.floor(min(positions) + _ROUNDING), 0), size - 1)
    stop = min(math.ceil(max(positions) - _ROUNDING), size)
    return start, max(stop - start, 1)
