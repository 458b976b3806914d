"""`assess` and `sample`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hsiscale.assessment.comparison import assess_files
from hsiscale.assessment.sampling import doubtful_points, stratified_points, unlike_points
from hsiscale.errors import SettingsError, counted, warn
from hsiscale.jobs import JsonObject
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, Targets
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.samples import REFERENCE_FIELD
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masking import with_mask, with_nodata
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import absolute, display_path, expand
from hsiscale.writers.point_files import write_points

_DEFAULT_PER_CLASS = 50
_DEFAULT_SUGGESTIONS = 30


def open_map(path: str, nodata: float | None = None, mask: str | None = None) -> Scene:
    """Open a raster of classes or of confidence, from any tool."""
    raster = open_file(absolute(path), ReadOptions(classes=True))
    if mask and raster.nodata is None and nodata is None:
        nodata = 0  # Masking gives the map a nodata value, after which 0 would count as a class.
    return with_mask(with_nodata(raster, nodata), absolute(mask) if mask else None)


def assess(
    raster: Scene,
    labels: Sequence[str],
    options: LabelOptions,
    *,
    design: str | None,
    report: str | None,
    overwrite: bool,
) -> JsonObject:
    """Compare a class map with references."""
    report = Targets(expand(labels), overwrite).claim_optional(report, REPORT_SUFFIXES)
    assessment = assess_files(raster, labels, options, design)
    if report:
        write_report(
            report, title=f"Accuracy of {raster.name}", assessment=assessment, class_map=raster
        )
    return assessment.to_dict() | {"report": display_path(report) if report else None}


def sample(
    raster: Scene,
    output: str,
    *,
    per_class: int | None,
    confidence: str | None,
    dissimilarity: str | None,
    count: int | None,
    seed: int,
    overwrite: bool,
) -> JsonObject:
    """Write a stratified sample of a map or, given a second raster, places worth a label."""
    guides = {"confidence": confidence, "dissimilarity": dissimilarity}
    guides = {name: path for name, path in guides.items() if path}
    if len(guides) + bool(per_class) > 1 or (count and not guides):
        raise SettingsError(
            "Use --per-class for a stratified sample, or --count with one of --confidence and "
            "--dissimilarity."
        )
    target = Targets([], overwrite).claim(output, (".gpkg",))
    if guides:
        count = count or _DEFAULT_SUGGESTIONS
        if confidence:
            points = doubtful_points(raster, open_map(confidence), count)
        else:
            points = unlike_points(raster, open_map(str(dissimilarity)), count)
        if len(points.rows) < count:
            warn(f"Only {counted(len(points.rows), 'point')} fit that far apart.")
    else:
        per_class = per_class or _DEFAULT_PER_CLASS
        points = stratified_points(raster, per_class, seed)
        if min(Counter(points.codes.tolist()).values()) < per_class:
            warn("Some classes have fewer pixels than the points asked for, and give all of them.")

    codes = points.codes.astype(np.int32)
    counts = Counter(codes.tolist())
    names = {code: raster.class_names.get(code, str(code)) for code in counts}
    fields: dict[str, np.ndarray] = {
        "map_code": codes,
        "map_class": np.array([names[code] for code in codes.tolist()], object),
    }
    fields |= dict.fromkeys(guides, points.scores)
    # For the analyst to fill in, with a class's name or its code.
    fields[REFERENCE_FIELD] = np.ma.masked_array(np.full(len(codes), "", object), mask=True)
    write_points(target, raster.grid, points.rows, points.cols, fields)
    classes = [
        {"code": code, "name": names[code], "points": counts[code]} for code in sorted(counts)
    ]
    return {
        "output": display_path(target),
        "points": len(codes),
        "classes": classes,
        "map": raster.name,
        "stratified": not guides,
    }
