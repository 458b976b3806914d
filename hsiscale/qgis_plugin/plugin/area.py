"""The EXTENT and MASK parameters, as hsiscale's options of those names."""

from __future__ import annotations

from qgis.core import QgsFields, QgsProcessingException

from .job import Job
from .parameters import flag_of
from .vectors import make_feature, write_features


def area_flags(job: Job) -> list[str]:
    box = job.inputs.extent
    corners = f"{box.xMinimum()!r},{box.yMinimum()!r},{box.xMaximum()!r},{box.yMaximum()!r}"
    return [f"--extent={corners}"] * (not box.isNull()) + export_polygons(job, "MASK")


def export_polygons(job: Job, name: str) -> list[str]:
    """Write the polygons of a parameter, if it is set, and return the flag of the same name."""
    source = job.inputs.features.get(name)
    if source is None:
        return []
    shapes = (item.geometry() for item in source.iterator if item.hasGeometry())
    features = [make_feature(QgsFields(), shape, []) for shape in shapes]
    if not features:
        raise QgsProcessingException(
            f"The {name.lower()} has no polygons to keep. Check its selection."
        )
    path = job.folder / f"exported-{name.lower()}.gpkg"
    write_features(path, features, QgsFields(), source.crs, job.feedback)
    job.layer_names[path.name] = source.name
    return [f"{flag_of(name)}={path.name}"]
