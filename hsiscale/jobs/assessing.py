"""`assess` and `sample`."""

from collections import Counter
from collections.abc import Sequence

from hsiscale.assessment import fieldwork
from hsiscale.assessment.comparison import assess_files
from hsiscale.errors import SettingsError
from hsiscale.jobs import JsonObject
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import Targets
from hsiscale.labels.options import LabelOptions
from hsiscale.reporting.content import REPORT_SUFFIXES
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.masks.masking import with_mask, with_nodata
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import absolute, display_path, expand
from hsiscale.writers.point_files import write_points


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
    targets = Targets(expand(labels), overwrite)
    targets.protect([raster])
    report = targets.claim_optional(report, REPORT_SUFFIXES)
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
    guide = open_map(str(confidence or dissimilarity)) if guides else None
    targets = Targets([], overwrite)
    targets.protect([raster, guide] if guide else [raster])
    target = targets.claim(output, (".gpkg",))
    if guide:
        find_places = fieldwork.doubtful_places if confidence else fieldwork.unlike_places
        points = find_places(raster, guide, count or fieldwork.DEFAULT_SUGGESTIONS)
    else:
        points = fieldwork.random_sample(raster, per_class or fieldwork.DEFAULT_PER_CLASS, seed)
    write_points(target, raster.grid, points.rows, points.cols, points.fields)

    counts = Counter(points.fields["map_code"].tolist())
    classes = [
        {"code": code, "name": raster.class_names.get(code, str(code)), "points": counts[code]}
        for code in sorted(counts)
    ]
    return {
        "output": display_path(target),
        "points": len(points.rows),
        "classes": classes,
        "map": raster.name,
        "stratified": not guides,
    }
