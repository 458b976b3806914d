"""The EXTENT and MASK parameters, as hsiscale's options of those names."""

from __future__ import annotations

from qgis.core import QgsFields, QgsProcessingException, QgsRasterLayer

from .job import Job
from .parameters import flag_of
from .vectors import make_feature, read_features, write_features


def area_flags(job: Job, raster: QgsRasterLayer) -> list[str]:
    return _extent_flags(job, raster) + export_polygons(job, "MASK")


def _extent_flags(job: Job, raster: QgsRasterLayer) -> list[str]:
    box = job.algorithm.parameterAsExtent(job.parameters, "EXTENT", job.context, raster.crs())
    if box.isNull():
        return []
    return [f"--extent={box.xMinimum()!r},{box.yMinimum()!r},{box.xMaximum()!r},{box.yMaximum()!r}"]


def export_polygons(job: Job, name: str) -> list[str]:
    """Write the polygons of a parameter, if it is set, and return the flag of the same name."""
    source = job.algorithm.parameterAsSource(job.parameters, name, job.context)
    if source is None:
        return []
    shapes = (item.geometry() for item in read_features(source) if item.hasGeometry())
    features = [make_feature(QgsFields(), shape, []) for shape in shapes]
    if not features:
        raise QgsProcessingException(
            f"The {name.lower()} has no polygons to keep. Check its selection."
        )
    path = job.folder / f"exported-{name.lower()}.gpkg"
    write_features(path, features, QgsFields(), source.sourceCrs(), job.feedback)
    job.layer_names[path.name] = source.sourceName()
    return [f"{flag_of(name)}={path.name}"]
