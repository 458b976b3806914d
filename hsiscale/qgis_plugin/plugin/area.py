"""The EXTENT and MASK parameters, as hsiscale's options of those names."""

from __future__ import annotations

from qgis.core import QgsFields, QgsProcessingException, QgsRasterLayer

from .job import Job
from .vectors import make_feature, read_features, write_features


def area_flags(job: Job, raster: QgsRasterLayer) -> list[str]:
    return _extent_flags(job, raster) + _mask_flags(job)


def _extent_flags(job: Job, raster: QgsRasterLayer) -> list[str]:
    box = job.algorithm.parameterAsExtent(job.parameters, "EXTENT", job.context, raster.crs())
    if box.isNull():
        return []
    return [f"--extent={box.xMinimum()!r},{box.yMinimum()!r},{box.xMaximum()!r},{box.yMaximum()!r}"]


def _mask_flags(job: Job) -> list[str]:
    source = job.algorithm.parameterAsSource(job.parameters, "MASK", job.context)
    if source is None:
        return []
    shapes = (item.geometry() for item in read_features(source) if item.hasGeometry())
    features = [make_feature(QgsFields(), shape, []) for shape in shapes]
    if not features:
        raise QgsProcessingException("The mask has no polygons to keep. Check its selection.")
    path = job.folder / "exported-mask.gpkg"
    write_features(job, path, features, QgsFields(), source.sourceCrs())
    job.layer_names[path.name] = source.sourceName()
    return [f"--mask={path.name}"]
