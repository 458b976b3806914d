"""`train` and `classify`."""

import io
import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsiscale.assessment.estimate import TooFewLabelsError, estimate_accuracy
from hsiscale.engine.progress import expect_stages
from hsiscale.errors import counted, listed
from hsiscale.jobs import JsonObject
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import MapOptions, Targets, distinct_stems
from hsiscale.labels.options import LabelOptions
from hsiscale.labels.reading import read_labels
from hsiscale.model.file import read_model
from hsiscale.model.store import MODEL_SUFFIXES, model_bytes, save_model
from hsiscale.prediction.maps import Prediction, write_maps
from hsiscale.prediction.predictor import make_predictor
from hsiscale.reporting.content import REPORT_SUFFIXES
from hsiscale.scenes.combining.canvas import Places, training_canvas
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.opening import SceneOptions, open_scenes
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.read_options import ReadOptions
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.storage.outputs import workspace, workspace_of
from hsiscale.storage.paths import absolute, display_path, expand
from hsiscale.training import pipeline
from hsiscale.training.data.training_set import TrainingSet, prepare_training
from hsiscale.training.settings import Settings
from hsiscale.vectors.reading import side_files
from hsiscale.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingRequest:
    """What to learn from, and how."""

    scenes: Sequence[str]
    labels: Sequence[str]
    settings: Settings
    scene_options: SceneOptions
    label_options: LabelOptions

    @property
    def inputs(self) -> list[str]:
        """The files that no output may replace."""
        masks = self.scene_options.mask_files
        overlays = expand([*self.labels, *masks])
        beside = [file for path in overlays for file in side_files(path)]
        return [*expand(self.scenes), *overlays, *beside]


def train(request: TrainingRequest, output: str, *, overwrite: bool, resume: bool) -> JsonObject:
    """Train a model, and save it."""
    target = Targets(request.inputs, overwrite).claim(output, MODEL_SUFFIXES)
    scenes = open_scenes(request.scenes, request.scene_options)
    expect_stages(pipeline.stage_count(request.settings.preset))
    with workspace(target, resume) as folder:
        training_set, _, journal = _prepare(request, scenes, folder)
        model = _train_or_resume(training_set, journal).model
        save_model(model, target)
    return {"output": display_path(target), "model": model.describe()}


def classify(
    request: TrainingRequest,
    maps: MapOptions,
    *,
    overwrite: bool,
    resume: bool,
    estimate: bool = True,
    model_path: str | None = None,
    report: str | None = None,
) -> JsonObject:
    """Train on all the labels, map each scene, and estimate the maps' accuracy."""
    rules = maps.rules
    targets = Targets(request.inputs, overwrite)
    model_path = targets.claim_optional(model_path, MODEL_SUFFIXES)
    report = targets.claim_optional(report, REPORT_SUFFIXES)
    scenes = open_scenes(request.scenes, request.scene_options, tiles=not maps.per_scene)
    planned = _claim_maps(scenes, maps, targets, resume)
    first_map = planned[0].outputs["classes"]
    further_stages = len(scenes) + int(estimate) + int(report is not None)
    expect_stages(pipeline.stage_count(request.settings.preset) + further_stages)

    with workspace(first_map, resume) as folder:
        training_set, places, journal = _prepare(request, scenes, folder)
        trained = _train_or_resume(training_set, journal)
        model = trained.model
        predictor = make_predictor(model, rules=rules)
        predictions = [
            Prediction(model, scene, predictor, maps.chunk, maps.probability_type)
            for scene in scenes
        ]
        written: list[JsonObject] = []
        for prediction, plan in zip(predictions, planned, strict=True):
            title = f"Mapping {prediction.scene.stem}" if len(scenes) > 1 else "Mapping"
            summary = write_maps(prediction, plan.outputs, folder, plan.journal_path, title)
            written.append({"output": display_path(plan.outputs["classes"]), **summary})
        assessment, remark = None, ""
        if estimate:
            try:
                assessment = estimate_accuracy(training_set, trained, places, rules)
                remark = _caution(first_map) if assessment._from_polygons else ""
            except TooFewLabelsError as error:
                remark = str(error)
        if model_path:
            save_model(model, model_path)

    if report:
        write_report(
            report,
            title=f"Map of {scenes[0].stem}",
            model=model,
            assessment=assessment,
            prediction=predictions[0],
            class_map=open_file(first_map, ReadOptions(classes=True)),
            pixel_counts={entry["code"]: entry["pixels"] for entry in written[0]["classes"]},
            remark=remark,
        )
    return {
        "maps": written,
        "model": model.describe(),
        "report": display_path(report) if report else None,
        "accuracy": assessment.to_dict() if assessment else None,
        "accuracy_remark": remark or None,
        "suspects": assessment.suspects if assessment else [],
        "confused_pairs": assessment.confused_pairs if assessment else [],
    }


@dataclass(frozen=True)
class _PlannedMap:
    """The path of each of a scene's layers, and of the journal of its finished tiles."""

    outputs: dict[str, str]
    journal_path: Path


def _claim_maps(
    scenes: list[Scene], maps: MapOptions, targets: Targets, resume: bool
) -> list[_PlannedMap]:
    """Settle where each scene's map goes. All the journals lie in the first map's workspace."""
    stems = distinct_stems([scene.stem for scene in scenes])
    wanted = [maps.paths(stem, several=len(scenes) > 1) for stem in stems]
    folder = workspace_of(absolute(wanted[0]["classes"]))
    targets.protect(scenes)
    planned = []
    for number, paths in enumerate(wanted):
        journal_path = folder / f"map-{number}.resume"
        outputs = targets.claim_rasters(paths, resumed=resume and journal_path.exists())
        planned.append(_PlannedMap(outputs, journal_path))
    return planned


def _prepare(
    request: TrainingRequest, scenes: list[Scene], folder: Path
) -> tuple[TrainingSet, Places, Journal]:
    """Read the labels, and return the training set, its scenes' places, and its journal."""
    canvas, places = training_canvas(scenes)
    labels = read_labels(request.labels, places, request.label_options)
    job = {
        "scene": repr((canvas.fingerprint, canvas.grid, canvas.nodata)),
        "labels": labels.digest(),
        "settings": repr(request.settings),
        "version": __version__,
    }
    journal = Journal(folder / "training.resume", job)
    if len(journal):
        log.info(f"Resuming: {counted(len(journal), 'round')} of training are already done.")
    check_readable(scenes)
    training_set = prepare_training(canvas, labels, request.settings)
    counts = zip(training_set.labels.legend.names, training_set.labels.counts, strict=True)
    log.info(f"Labelled pixels: {listed((f'{name} {count:,}' for name, count in counts), 60)}.")
    return training_set, places, journal


def _train_or_resume(training_set: TrainingSet, journal: Journal) -> pipeline.Trained:
    """Return the model in the journal, training it first if it is not there.

    It is kept there because a run that resumes on another processor could train a slightly
    different one, which would not fit the tiles that are done.
    """
    if "model" not in journal:
        trained = pipeline.train(training_set, journal)
        content = np.frombuffer(model_bytes(trained.model), np.uint8)
        journal["model"] = [content] if trained.held_out is None else [content, trained.held_out]
    content, *held_out = journal["model"]
    model = read_model(io.BytesIO(content.tobytes()), str(journal.path))
    return pipeline.Trained(model, held_out[0] if held_out else None)


def _caution(map_path: str) -> str:
    """Say why an estimate from polygons may be too high, and how to measure the map."""
    quoted = shlex.quote(display_path(map_path))
    return (
        "Polygons hold purer pixels than the rest of the scene, so the map may be worse than this. "
        "To measure it, draw random points, fill in their `reference` field, and assess them:\n"
        f"  hsiscale sample {quoted} -o check.gpkg\n"
        f"  hsiscale assess {quoted} --labels check.gpkg --design stratified"
    )
