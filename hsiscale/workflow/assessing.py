"""Comparing a map with references, and drawing points from it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.assessment import sampling, suggestions
from hsiscale.errors import OutsideExtentError, SettingsError, counted
from hsiscale.labels.reading import LabelSource
from hsiscale.options import AssessOptions, LabelOptions, Replacing, SampleOptions, SceneOptions
from hsiscale.reporting.content import REPORT_SUFFIXES, ReportContent, ShownMap
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.formats.polygon_maps import is_polygons, open_polygon_map
from hsiscale.scenes.maps import as_map
from hsiscale.scenes.masks.extent import within_extent
from hsiscale.scenes.masks.masking import with_nodata
from hsiscale.scenes.opening import masked
from hsiscale.scenes.reader import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import one_output
from hsiscale.storage.paths import PathLike, display_path, expand, only_file
from hsiscale.storage.versions import unchanged
from hsiscale.targets import Assessed, target_of_map
from hsiscale.workflow import JsonObject
from hsiscale.workflow.reports import write_report
from hsiscale.writers.vector_files import write_points


def open_map(
    source: PathLike | Scene,
    reading: SceneOptions | None = None,
    extent: object = None,
    holds: str | None = None,
) -> Scene:
    """Open a map from any tool, and settle what it holds unless the user says."""
    reading = reading or SceneOptions()
    if isinstance(source, Scene):
        raster = source
    elif is_polygons(path := only_file(source)):
        raster = open_polygon_map(path)
    else:
        raster = open_file(path, ReadOptions(classes=True))
    raster = masked(as_map(with_nodata(raster, reading.nodata), holds), reading)
    return raster if extent is None else within_extent(raster, extent)


def open_maps(
    sources: Sequence[PathLike | Scene],
    reading: SceneOptions | None,
    extent: object = None,
    holds: str | None = None,
) -> list[Scene]:
    """Of several maps, those outside the extent are left out."""
    rasters, misses = [], []
    expanded: list[PathLike | Scene] = []
    for source in sources:
        expanded += [source] if isinstance(source, Scene) else expand(source)
    for source in expanded:
        try:
            rasters.append(open_map(source, reading, extent, holds))
        except OutsideExtentError as error:
            misses.append(error)
    if not rasters:
        raise misses[0]
    return rasters


def assess(
    rasters: Sequence[Scene],
    references: Sequence[LabelSource],
    labelling: LabelOptions,
    options: AssessOptions,
    report: str | None = None,
    replacing: Replacing | None = None,
) -> Assessed:
    """Compare maps with references, and write any report."""
    first, *others = rasters
    inputs = [path for path in references if isinstance(path, str)]
    inputs += [file for raster in rasters for file in raster.files]
    labelling = replace(labelling, as_references=True)
    with one_output(report, REPORT_SUFFIXES, inputs, replacing or Replacing()) as destination:
        with unchanged([version for raster in rasters for version in raster.versions]):
            accuracy = target_of_map(first).assess(rasters, references, labelling, options)
        if destination:
            title = f"Accuracy of {counted(len(rasters), 'map') if others else first.name}"
            # Their codes must mean the same, to be drawn in one legend.
            shown = [ShownMap(one) for one in rasters if one.class_names == first.class_names]
            write_report(destination, ReportContent(title, assessment=accuracy, maps=shown))
    return accuracy


class Drawn(NamedTuple):
    points: sampling.PointTable
    summary: JsonObject

    @classmethod
    def of(
        cls, points: sampling.PointTable, raster: Scene, destination: str, stratified: bool
    ) -> "Drawn":
        codes, names = (points.fields.get(name, np.zeros(0)) for name in ("map_code", "map_class"))
        counts = Counter(zip(codes.tolist(), names, strict=True))
        classes = [
            {"code": code, "name": name, "points": count}
            for (code, name), count in sorted(counts.items())
        ]
        summary = {
            "output": display_path(destination),
            "points": len(points.rows),
            "classes": classes,
            "map": raster.name,
            "target": raster.holds,
            "fields": [name for name, column in points.fields.items() if np.ma.is_masked(column)],
            "stratified": stratified,
        }
        return cls(points, summary)


def sample(
    raster: Scene,
    options: SampleOptions,
    output: PathLike | None,
    replacing: Replacing,
    *,
    confidence: Scene | None = None,
    dissimilarity: Scene | None = None,
) -> Drawn:
    """Draw a random sample of a map or, given a second raster, places worth a label."""
    guide = confidence or dissimilarity
    is_stratified = not guide and target_of_map(raster).has_patches
    if (
        (confidence and dissimilarity)
        or (options.per_class and guide)
        or (options.count and is_stratified)
    ):
        raise SettingsError(
            "Use --per-class for a stratified sample, or --count with one of --confidence and "
            "--dissimilarity."
        )
    inputs = [*raster.files, *(guide.files if guide else ())]
    with one_output(output, (".gpkg",), inputs, replacing) as destination:
        with unchanged(raster.versions):
            if guide:
                find_places = (
                    suggestions.doubtful_places if confidence else suggestions.unlike_places
                )
                points = find_places(raster, guide, options.count or suggestions.DEFAULT_COUNT)
            else:
                draw = sampling.random_sample if is_stratified else sampling.spread_sample
                count = options.count or options.per_class or sampling.DEFAULT_PER_CLASS
                points = draw(raster, count, options.seed)
        if destination:
            write_points(destination, raster.grid, points.rows, points.cols, points.fields)
    return Drawn.of(points, raster, destination, stratified=guide is None)
