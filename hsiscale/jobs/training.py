"""`train` and `classify`."""

import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hsiscale.assessment.estimate import TooFewLabelsError, estimate_accuracy
from hsiscale.assessment.result import Accuracy
from hsiscale.errors import counted, listed
from hsiscale.jobs.reports import write_report
from hsiscale.jobs.targets import REPORT_SUFFIXES, MapOptions, Targets, distinct
from hsiscale.labels.reading import LabelOptions, read_labels
from hsiscale.model.file import read_model
from hsiscale.model.store import MODEL_SUFFIXES, model_bytes, save_model
from hsiscale.model.trained import Model
from hsiscale.prediction.maps import Prediction, write_maps
from hsiscale.prediction.predictor import make_predictor
from hsiscale.scenes.combining import training_canvas
from hsiscale.scenes.formats import open_file
from hsiscale.scenes.opening import SceneOptions, open_scenes
from hsiscale.scenes.options import ReadOptions
from hsiscale.scenes.probing import check_readable
from hsiscale.scenes.scene import Scene
from hsiscale.storage.journal import Journal
from hsiscale.storage.outputs import workspace, workspace_of
from hsiscale.storage.paths import absolute, display_path, expand
from hsiscale.training import pipeline
from hsiscale.training.settings import Settings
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
        return expand([*self.scenes, *self.labels, *filter(None, [self.scene_options.mask])])


def train(course: TrainingRequest, output: str, overwrite: bool, resume: bool) -> dict[str, Any]:
    target = Targets(course.inputs, overwrite).claim(output, MODEL_SUFFIXES)
    scenes = open_scenes(course.scenes, course.scene_options)
    with workspace(target, resume) as folder:
        model = _trained(*_posed(course, scenes, folder))
        save_model(model, target)
    return {"output": display_path(target), "model": model.describe()}


def classify(
    course: TrainingRequest,
    maps: MapOptions,
    overwrite: bool,
    resume: bool,
    estimate: bool = True,
    model_path: str | None = None,
    report: str | None = None,
) -> dict[str, Any]:
    targets = Targets(course.inputs, overwrite)
    model_path, report = (
        targets.optional(model_path, MODEL_SUFFIXES),
        targets.optional(report, REPORT_SUFFIXES),
    )
    scenes = open_scenes(course.scenes, course.scene_options, tiles=not maps.each)
    stems = distinct([scene.stem for scene in scenes])
    wanted = [maps.paths(stem, len(scenes) > 1) for stem in stems]
    earlier = workspace_of(absolute(wanted[0]["classes"]))
    journals = [earlier / f"map-{number}.resume" for number in range(len(scenes))]
    targets.taken += [file for scene in scenes for file in scene.files]
    outputs = [
        targets.rasters(p, resume and j.exists()) for p, j in zip(wanted, journals, strict=True)
    ]
    with workspace(outputs[0]["classes"], resume) as folder:
        problem, journal = _posed(course, scenes, folder)
        assessment, remark = _estimate(problem, journal) if estimate else (None, "")
        model = _trained(problem, journal)
        predictor, written = (
            make_predictor(model, None, maps.min_confidence),
            list[dict[str, Any]](),
        )
        predictions = [Prediction(model, scene, predictor, maps.chunk) for scene in scenes]
        for prediction, paths, progress in zip(predictions, outputs, journals, strict=True):
            counts = write_maps(prediction, paths, folder, progress)
            written.append({"output": display_path(paths["classes"])} | counts)
        if model_path:
            save_model(model, model_path)
    if report:
        write_report(
            report,
            title=f"Map of {scenes[0].stem}",
            model=model,
            assessment=assessment,
            prediction=predictions[0],
            map=open_file(outputs[0]["classes"], ReadOptions(classes=True)),
            pixels={entry["code"]: entry["pixels"] for entry in written[0]["classes"]},
            remark=remark,
        )
    accuracy = {"accuracy": assessment and assessment.to_dict(), "accuracy_remark": remark or None}
    return {
        "maps": written,
        "model": model.describe(),
        "report": report and display_path(report),
    } | accuracy


def _posed(
    course: TrainingRequest, scenes: list[Scene], folder: Path
) -> tuple[pipeline.Problem, Journal]:
    canvas, places = training_canvas(scenes)
    labels = read_labels(course.labels, places, course.label_options)
    job = {
        "scene": repr((canvas.fingerprint, canvas.grid, canvas.nodata)),
        "labels": labels.digest(),
        "settings": repr(course.settings),
        "version": __version__,
    }
    journal = Journal(folder / "training.resume", job)
    if len(journal):
        log.info(f"Resuming: {counted(len(journal), 'round')} of training are already done.")
    check_readable(scenes)
    problem = pipeline.prepare_training(canvas, labels, course.settings)
    counts = zip(problem.labels.legend.names, problem.labels.counts, strict=True)
    log.info(f"Labelled pixels: {listed((f'{name} {count:,}' for name, count in counts), 60)}.")
    return problem, journal


def _trained(problem: pipeline.Problem, journal: Journal) -> Model:
    """The finished model is kept too: another processor could train a slightly different one."""
    if "model" not in journal:
        content = model_bytes(pipeline.train(problem, journal))
        journal["model"] = [np.frombuffer(content, np.uint8)]
    return read_model(io.BytesIO(journal["model"][0].tobytes()), str(journal.path))


def _estimate(problem: pipeline.Problem, journal: Journal) -> tuple[Accuracy | None, str]:
    log.info("Estimating the accuracy on held-out labels (--no-estimate skips this).")
    try:
        assessment = estimate_accuracy(problem, journal)
    except TooFewLabelsError as error:
        return None, str(error)
    return assessment, "The delivered map comes from a model trained on all the labels."
