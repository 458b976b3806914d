"""`train`, `classify`, `unmix` and `regress`, from files to files."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from hsiscale.assessment.estimate import NoEstimateError
from hsiscale.engine.progress import expect_stages
from hsiscale.engine.scheduling import beside
from hsiscale.errors import HsiscaleError, OutsideExtentError, SceneError, SettingsError, warn
from hsiscale.finishing.joining import joined
from hsiscale.libraries.reading import library_files, read_library
from hsiscale.model.file import MODEL_SUFFIXES, open_model, save_model
from hsiscale.model.trained import Model
from hsiscale.options import LabelOptions, MapFiles, MapOptions, Replacing, SceneOptions, Settings
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.maps import Prediction, prepare_prediction
from hsiscale.reporting.content import REPORT_SUFFIXES, ReportContent, ShownMap
from hsiscale.scenes.combining.canvas import Canvas, places_for, training_canvas
from hsiscale.scenes.combining.regridding import are_of_one_area
from hsiscale.scenes.formats.decoded import keeping_scene
from hsiscale.scenes.masks.clouds import has_cloud_class, options_for
from hsiscale.scenes.masks.extent import Extent, extent_files, place_on_each
from hsiscale.scenes.opening import mask_files, open_scenes
from hsiscale.scenes.scene import Scene
from hsiscale.storage.claims import Outputs
from hsiscale.storage.paths import display_path, expand
from hsiscale.targets import TARGETS, Assessed, Target
from hsiscale.vectors.reading import side_files
from hsiscale.wording import quoted
from hsiscale.workflow import Classified, ClassSize, JsonObject, MapSummary
from hsiscale.workflow.assessing import open_map
from hsiscale.workflow.fitting import TRAINING_TAG, Fit, Training, fit, read_training
from hsiscale.workflow.map_paths import claim_layers, distinct_stems, is_per_scene, layer_paths
from hsiscale.workflow.mapping import has_tags, measured_classes, save_map, summary_of_saved
from hsiscale.workflow.reports import is_report_of, write_report

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingFiles:
    """What to learn from, and how to read it."""

    scenes: Sequence[str]
    labels: Sequence[str]
    settings: Settings
    reading: SceneOptions
    labelling: LabelOptions
    libraries: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.labelling.fraction_field and not (self.settings.fractions and self.labels):
            raise SettingsError(
                "--fraction-field needs --labels, and with `train` also --fractions."
            )

    @property
    def _label_files(self) -> list[str]:
        return expand(self.labels) if self.labels else []

    @property
    def inputs(self) -> list[str]:
        """The files that no output may replace."""
        overlays = [*self._label_files, *mask_files(self.reading)]
        beside = [file for path in overlays for file in side_files(path)]
        spectra = library_files(self.libraries) if self.libraries else []
        return [*expand(self.scenes), *overlays, *beside, *spectra]

    def open(self, tiles: bool = True) -> Canvas:
        scenes = open_scenes(self.scenes, self.reading, tiles, labels=self._label_files)
        return training_canvas(scenes)

    def read(self, canvas: Canvas) -> Training:
        """Read the labels. If clouds are among them, the scenes are opened again with theirs."""
        sources = [(path, places_for(path, canvas)) for path in self._label_files]
        library, has_classes = None, TARGETS[self.settings.target].has_classes
        if self.libraries:
            fields = self.labelling.field if has_classes else ()
            library = read_library(self.libraries, fields, as_labels=has_classes)
        training = read_training(canvas, sources, library, self.labelling, self.settings)
        if canvas.scene.drops_clouds and has_cloud_class(training.labels.legend):
            log.info("Clouds are a class of the labels, so the flagged ones are kept after all.")
            keeping = replace(self, reading=options_for(training.labels.legend, self.reading))
            training = replace(training, canvas=keeping.open(tiles=len(canvas.parts) == 1))
        return training


def train(source: TrainingFiles, output: str, replacing: Replacing) -> JsonObject:
    """Train a model, and save it."""
    outputs = Outputs(source.inputs, replacing)
    destination = outputs.claim(output, MODEL_SUFFIXES)
    training = source.read(source.open())
    expect_stages(training.stage_count)
    with outputs.holding([destination], partial(_is_model_of, training)) as folder, keeping_scene():
        if replacing.resume and _is_model_of(training, destination):
            model = open_model(destination)
        else:
            fitted = fit(training.decoded(), folder)
            fitted.check_likeness()
            model = fitted.model
            save_model(model, destination)
    return {"output": display_path(destination), "model": model.describe()}


def classify(
    source: TrainingFiles,
    files: MapFiles,
    options: MapOptions,
    replacing: Replacing,
    *,
    estimate: bool = True,
    model_path: str | None = None,
    report: str | None = None,
) -> Classified:
    """Train on all the labels, map each scene, and estimate how well."""
    target = TARGETS[source.settings.target]
    outputs = Outputs([*source.inputs, *extent_files(options.extent)], replacing)
    model_path = model_path and outputs.claim(model_path, MODEL_SUFFIXES)
    report = report and outputs.claim(report, REPORT_SUFFIXES)
    canvas = source.open(tiles=not is_per_scene(files))
    outputs.protect(canvas.scene.files)
    extents = place_on_each(options.extent, [scene for _, scene in canvas.parts])
    plans = plan_maps(canvas, extents, files, target, outputs)
    with keeping_scene(None if options.extent else canvas.scene):
        training = source.read(canvas)
        return _train_and_map(
            training, plans, extents, options, outputs, estimate, model_path, report
        )


def _train_and_map(
    training: Training,
    plans: Sequence["_Plan"],
    extents: Sequence[Extent | None],
    options: MapOptions,
    outputs: Outputs,
    estimate: bool,
    model_path: str | None,
    report: str | None,
) -> Classified:
    first_destinations = plans[0].destinations
    report_id = hashlib.sha256(
        f"{training.id} {first_destinations[training.target.layers[0]]}".encode()
    ).hexdigest()

    def is_own(destination: str) -> bool:
        if destination == report:
            return is_report_of(report_id, destination)
        if destination == model_path:
            return _is_model_of(training, destination)
        return has_tags(destination, {TRAINING_TAG: training.id})

    validates = estimate and training.settings.preset == "paper"  # Its folds are yet to be trained.
    expect_stages(training.stage_count + len(plans) + validates + bool(report))
    held = [*first_destinations.values(), *filter(None, (model_path, report))]
    with outputs.holding(held, is_own) as folder:
        fitted = fit(training.decoded(), folder).within(extents)
        fitted.check_likeness(maps_them=not options.unknown)
        estimating = partial(_estimate, fitted, options) if estimate else lambda: ""
        unmade = map_each(fitted.model, fitted.training.canvas, plans, options, outputs)
        with nullcontext(estimating) if validates else beside(estimating) as estimated:
            maps = list(unmade)
            outcome = estimated()
        assessment, remark = (None, outcome) if isinstance(outcome, str) else (outcome, "")
        if getattr(assessment, "_from_polygons", False):
            remark = _caution(maps[0].summary["output"], len(maps))
        if model_path:
            save_model(fitted.model, model_path)
        if report:
            shown = [ShownMap(open_map(one.destination), one.prediction) for one in maps]
            stem = maps[0].prediction.scene.stem
            content = ReportContent(
                title=f"Map of {stem}" + (f" and {len(maps) - 1:,} more" if len(maps) > 1 else ""),
                model=fitted.model,
                assessment=assessment,
                maps=shown,
                sizes=_sizes(maps, [one.raster for one in shown]),
                spectra=fitted.spectra(),
                remark=remark,
                job=report_id,
            )
            write_report(report, content)
    return {
        "maps": [each.summary for each in maps],
        "model": fitted.model.describe(),
        "report": display_path(report) if report else None,
        "accuracy": assessment.to_dict() if assessment else None,
        "accuracy_remark": remark or None,
        "suspects": getattr(assessment, "suspects", []),
        "confused_pairs": getattr(assessment, "confused_pairs", []),
    }


def _estimate(fitted: Fit, options: MapOptions) -> Assessed | str:
    """Return the estimate, or why there is none."""
    try:
        return fitted.estimate(options)
    except NoEstimateError as error:
        return str(error)


class _Plan(NamedTuple):
    """A map to make. `part` counts the canvas's scenes."""

    part: int
    extent: Extent
    destinations: dict[Layer, str]


class _Map(NamedTuple):
    prediction: Prediction
    destination: str
    summary: MapSummary


def plan_maps(
    canvas: Canvas,
    extents: Sequence[Extent | None],
    files: MapFiles,
    target: Target,
    outputs: Outputs,
) -> list[_Plan]:
    """Claim the outputs of each scene that meets the extent."""
    scenes = [scene for _, scene in canvas.parts]
    stems = distinct_stems([scene.stem for scene in scenes])
    return [
        _Plan(
            part, extent, claim_layers(outputs, layer_paths(files, stem, len(scenes) > 1, target))
        )
        for part, (stem, extent) in enumerate(zip(stems, extents, strict=True))
        if extent
    ]


def map_each(
    model: Model, canvas: Canvas, plans: Sequence[_Plan], options: MapOptions, outputs: Outputs
) -> Iterator[_Map]:
    """Check the scenes that the model was made from, and map each when it is asked for."""
    predictions = [
        prepare_prediction(
            model, canvas.parts[part][1], options, extent, layers, is_trained_on=True
        )
        for part, extent, layers in plans
    ]
    made = map(partial(_map, outputs=outputs, count=len(plans)), predictions, plans)
    return filter(None, made)


def _map(prediction: Prediction, plan: _Plan, outputs: Outputs, count: int) -> _Map | None:
    """Make one of so many maps, unless its scene has no data in the extent."""
    scene, destination = prediction.scene, next(iter(plan.destinations.values()))
    title = f"Mapping {scene.stem}" if count > 1 else "Mapping"
    try:
        summary = save_map(prediction, plan.destinations, outputs, title)
    except OutsideExtentError as error:  # The fit has found data there, so another scene has it.
        warn(str(error))
        return None
    return _Map(prediction, destination, summary or summary_of_saved(prediction, destination))


def _sizes(maps: Sequence[_Map], rasters: Sequence[Scene]) -> list[ClassSize]:
    """Return the classes' sizes over all the maps, with ground that they share counted once."""
    first, *others = maps
    if not (others and first.summary["classes"]):
        return first.summary["classes"]
    with suppress(SceneError):  # They may lie too far apart for one grid.
        if are_of_one_area([raster.grid for raster in rasters]):
            return measured_classes(joined(rasters), first.prediction.model.legend)
    return []


def _is_model_of(training: Training, path: str) -> bool:
    with suppress(HsiscaleError):
        return open_model(path).record.get("tags", {}).get(TRAINING_TAG) == training.id
    return False


def _caution(first_map: str, count: int) -> str:
    """Say why an estimate from polygons may be too high, and how to measure so many maps."""
    the_map, joining = quoted(first_map), ""
    if count > 1:
        the_map, joining = "all.tif", f"  hsiscale finish {the_map} ... -o all.tif\n"
    return (
        "Polygons hold purer pixels than the rest of the scene, so the map may be worse than this. "
        "To measure it, draw random points, fill in their `reference` field, and assess them:\n"
        f"{joining}  hsiscale sample {the_map} -o check.gpkg\n"
        f"  hsiscale assess {the_map} --labels check.gpkg"
    )
