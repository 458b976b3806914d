"""Comparing a map with references, and drawing points from it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hsiscale.assessment import fieldwork
from hsiscale.assessment.comparison import assess_files, assess_labels
from hsiscale.assessment.fractions import FractionAccuracy, assess_fractions
from hsiscale.assessment.result import Accuracy
from hsiscale.assessment.scanning import require_one_band
from hsiscale.errors import OutsideExtentError, SettingsError, counted
from hsiscale.labels.fractions import read_fractions
from hsiscale.labels.layer_classes import with_class_fields
from hsiscale.labels.pixels import Labels
from hsiscale.options import AssessOptions, LabelOptions, Replacing, SampleOptions, SceneOptions
from hsiscale.reporting.content import REPORT_SUFFIXES, ReportContent
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.formats.polygon_maps import is_polygons, open_polygon_map
from hsiscale.scenes.fraction_rasters import holds_fractions, is_map_of_fractions
from hsiscale.scenes.masks.extent import within_extent
from hsiscale.scenes.masks.masking import with_nodata
from hsiscale.scenes.opening import masked
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import one_output
from hsiscale.storage.paths import PathLike, Paths, display_path, expand, only_file
from hsiscale.storage.versions import unchanged
from hsiscale.vectors.features import Features
from hsiscale.vectors.reading import is_vector, read_layers
from hsiscale.workflow import JsonObject
from hsiscale.workflow.reports import write_report
from hsiscale.writers.vector_files import write_points


def open_map(
    source: PathLike | Scene,
    reading: SceneOptions | None = None,
    extent: object = None,
    may_be_fractions: bool = False,
) -> Scene:
    """Open a raster of classes, confidence or dissimilarity, from any tool."""
    reading = reading or SceneOptions()
    if isinstance(source, Scene):
        raster = source
    elif is_polygons(path := only_file(source)):
        raster = open_polygon_map(path)
    else:
        raster = open_file(path, ReadOptions(classes=True))
    nodata = reading.nodata
    is_masked = reading.mask or extent is not None
    if not (may_be_fractions and is_map_of_fractions(raster)):
        require_one_band(raster)
    if is_masked and raster.nodata is None and nodata is None and not holds_fractions(raster):
        nodata = unlabelled_value(raster)  # With a mask's nodata, 0 would count as a class.
    raster = masked(with_nodata(raster, nodata), reading)
    return raster if extent is None else within_extent(raster, extent)


def open_maps(
    sources: Sequence[PathLike | Scene], reading: SceneOptions | None, extent: object = None
) -> list[Scene]:
    """Open maps of classes or fractions. Of several, those outside the extent are left out."""
    rasters, misses = [], []
    expanded: list[PathLike | Scene] = []
    for source in sources:
        expanded += [source] if isinstance(source, Scene) else expand(source)
    for source in expanded:
        try:
            rasters.append(open_map(source, reading, extent, may_be_fractions=True))
        except OutsideExtentError as error:
            misses.append(error)
    if not rasters:
        raise misses[0]
    return rasters


def is_compared_as_fractions(raster: Scene, labelling: LabelOptions) -> bool:
    """Whether the map holds fractions. One band of floats may hold classes too."""
    if is_map_of_fractions(raster) or holds_fractions(raster):
        return True
    if labelling.fraction_field and raster.class_names:
        raise SettingsError(f"{raster.name} is a map of classes. Leave out --fraction-field.")
    return bool(labelling.fraction_field)


def compare(
    raster: Scene, references: Labels | Paths, labelling: LabelOptions, options: AssessOptions
) -> Accuracy | FractionAccuracy:
    with unchanged(raster.versions):
        if is_compared_as_fractions(raster, labelling):
            if options.design:
                raise SettingsError("--design is for maps of classes. Leave it out.")
            if not isinstance(references, Labels):
                references = read_fractions(references, [(0, raster.grid)], labelling)
            return assess_fractions(raster, references)
        if isinstance(references, Labels):
            return assess_labels(raster, references, options.design)
        return assess_files(raster, references, labelling, options.design)


def is_by_feature(rasters: Sequence[Scene], options: AssessOptions) -> bool:
    """Whether the references are measured as zones, which is also how several maps share them."""
    return options.by_feature or len(rasters) > 1


def compare_features(
    rasters: Sequence[Scene],
    references: Features | Paths,
    labelling: LabelOptions,
    options: AssessOptions,
) -> Accuracy:
    from hsiscale.assessment.by_feature import assess_features

    what = "--by-feature" if options.by_feature else "Assessing several maps at once"
    files = [] if isinstance(references, Features) else expand(references)
    if any(is_compared_as_fractions(raster, labelling) for raster in rasters):
        raise SettingsError(
            f"{what} is for maps of classes. Assess one map of fractions at a time."
        )
    if not all(map(is_vector, files)) or options.design or labelling.min_cover is not None:
        raise SettingsError(
            f"{what} needs polygons or points as references, and neither --design nor --min-cover."
        )
    layers = [references] if isinstance(references, Features) else []
    for file in files:
        layers += with_class_fields(read_layers(file, labelling.layer), labelling)
    with unchanged([version for raster in rasters for version in raster.versions]):
        return assess_features(rasters, layers, labelling, once=options.by_feature)


def assess(
    rasters: Sequence[Scene],
    labels: Paths,
    labelling: LabelOptions,
    options: AssessOptions,
    report: str | None,
    replacing: Replacing,
) -> JsonObject:
    """Compare maps with references in files, and write any report."""
    first, *others = rasters
    inputs = [*expand(labels), *(file for raster in rasters for file in raster.files)]
    with one_output(report, REPORT_SUFFIXES, inputs, replacing) as target:
        accuracy: Accuracy | FractionAccuracy
        if is_by_feature(rasters, options):
            accuracy = compare_features(rasters, labels, labelling, options)
        else:
            accuracy = compare(first, labels, labelling, options)
        if target:
            title = f"Accuracy of {counted(len(rasters), 'map') if others else first.name}"
            shown = None if others else first
            write_report(target, ReportContent(title, assessment=accuracy, class_map=shown))
    return accuracy.to_dict() | {"report": display_path(target) or None}


class Drawn(NamedTuple):
    points: fieldwork.PointTable
    summary: JsonObject


def sample(
    raster: Scene,
    options: SampleOptions,
    output: PathLike | None,
    replacing: Replacing,
    *,
    confidence: Scene | None = None,
    dissimilarity: Scene | None = None,
) -> Drawn:
    """Draw a stratified sample of a map or, given a second raster, places worth a label."""
    guide = confidence or dissimilarity
    if (confidence and dissimilarity) or (options.per_class if guide else options.count):
        raise SettingsError(
            "Use --per-class for a stratified sample, or --count with one of --confidence and "
            "--dissimilarity."
        )
    inputs = [*raster.files, *(guide.files if guide else ())]
    with one_output(output, (".gpkg",), inputs, replacing) as target:
        with unchanged(raster.versions):
            if guide:
                find_places = fieldwork.doubtful_places if confidence else fieldwork.unlike_places
                points = find_places(raster, guide, options.count or fieldwork.DEFAULT_SUGGESTIONS)
            else:
                per_class = options.per_class or fieldwork.DEFAULT_PER_CLASS
                points = fieldwork.random_sample(raster, per_class, options.seed)
        if target:
            write_points(target, raster.grid, points.rows, points.cols, points.fields)
    counts = Counter(
        zip(points.fields["map_code"].tolist(), points.fields["map_class"], strict=True)
    )
    classes = [
        {"code": code, "name": name, "points": count}
        for (code, name), count in sorted(counts.items())
    ]
    summary = {
        "output": display_path(target),
        "points": len(points.rows),
        "classes": classes,
        "map": raster.name,
        "stratified": guide is None,
    }
    return Drawn(points, summary)
