"""`assess` and `sample`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hsiscale.assessment.comparison import assess_files
from hsiscale.assessment.sampling import doubtful_points, stratified_points
from hsiscale.errors import SettingsError, warn
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, Targets
from hsiscale.labels.reading import LabelOptions
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masking import with_mask, with_nodata
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import absolute, display_path, expand
from hsiscale.writers.point_files import write_points

_PER_CLASS, _SUGGESTIONS = 50, 30


def open_map(path: str, nodata: float | None = None, mask: str | None = None) -> Scene:
    raster = open_file(absolute(path), ReadOptions(classes=True))
    if mask and raster.nodata is None and nodata is None:
        nodata = 0  # What a map with no nodata means by 0 must outlast the masking.
    return with_mask(with_nodata(raster, nodata), absolute(mask) if mask else None)


def assess(
    raster: Scene,
    labels: Sequence[str],
    options: LabelOptions,
    design: str | None,
    report: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    report = Targets(expand(labels), overwrite).optional(report, REPORT_SUFFIXES)
    assessment = assess_files(raster, labels, options, design)
    if report:
        write_report(report, title=f"Accuracy of {raster.name}", assessment=assessment, map=raster)
    return assessment.to_dict() | {"report": report and display_path(report)}


def sample(
    raster: Scene,
    output: str,
    per_class: int | None,
    confidence: str | None,
    count: int | None,
    seed: int,
    overwrite: bool,
) -> dict[str, Any]:
    if (per_class and confidence) or (count and not confidence):
        raise SettingsError(
            "Use --per-class for a stratified sample, or --count with --confidence."
        )
    target = Targets([], overwrite).claim(output, (".gpkg",))
    if confidence:
        points = doubtful_points(raster, open_map(confidence), count or _SUGGESTIONS)
        if len(points.rows) < (count or _SUGGESTIONS):
            warn(f"Only {len(points.rows)} points fit that far apart.")
    else:
        points = stratified_points(raster, per_class or _PER_CLASS, seed)
        if np.unique(points.codes, return_counts=True)[1].min() < (per_class or _PER_CLASS):
            warn("Some classes have fewer pixels than the points asked for, and give all of them.")
    codes = points.codes.astype(np.int32)
    names = np.array([raster.class_names.get(code, str(code)) for code in codes.tolist()], object)
    fields: dict[str, Any] = {"map_code": codes, "map_class": names}
    fields |= {"confidence": points.scores} if confidence else {}
    # For the analyst to fill in, with a class's name or its code.
    fields["reference"] = np.ma.masked_array(np.full(len(codes), "", object), True)
    write_points(target, raster.grid, points.rows, points.cols, fields)
    counts = zip(*np.unique(codes, return_index=True, return_counts=True), strict=True)
    classes = [{"code": int(code), "name": names[i], "points": int(n)} for code, i, n in counts]
    return {"output": display_path(target), "points": len(codes), "classes": classes}
