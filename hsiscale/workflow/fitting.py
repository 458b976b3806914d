"""From scenes and their labels to a model, which keeps what its folds said."""

import hashlib
import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hsiscale.assessment.leakage import remember_places
from hsiscale.errors import (
    LabelError,
    SettingsError,
    counted,
    forced_tags,
    listed,
    stop_unless_forced,
    warn,
)
from hsiscale.labels.reading import LabelSource, read_labels
from hsiscale.labels.spectra import LabelledSpectra, read_spectra
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.libraries.reading import Library
from hsiscale.model.file import model_bytes, read_model
from hsiscale.model.trained import Model
from hsiscale.options import LabelOptions, MapOptions, Settings
from hsiscale.prediction.fitness import MISSING_CLASS_REMEDY, knows_its_labels
from hsiscale.prediction.seasons import days_of
from hsiscale.scenes.combining.balancing import lights_of
from hsiscale.scenes.combining.canvas import Canvas, Places, training_canvas
from hsiscale.scenes.formats.decoded import decoded, is_worth_decoding
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.pieces import check_readable
from hsiscale.storage.journal import Journal
from hsiscale.storage.versions import unchanged
from hsiscale.targets import TARGETS, Assessed, Target
from hsiscale.training import pipeline
from hsiscale.training.data.prototypes import unlike_in_survey
from hsiscale.training.data.statistics import KeptBlocks
from hsiscale.training.data.training_set import TrainingSet, prepare_training
from hsiscale.training.pipeline import summarise_choice
from hsiscale.version import __version__

log = logging.getLogger(__name__)

TRAINING_TAG = "HSISCALE_TRAINING"
_MUCH_OF_THE_SCENE = 0.15
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Training:
    """What to learn from, and how."""

    canvas: Canvas
    labels: Labels
    settings: Settings

    @property
    def target(self) -> Target:
        return TARGETS[self.settings.target]

    @cached_property
    def job(self) -> dict[str, str]:
        """All that decides the model."""
        scene = self.canvas.scene
        return {
            "scene": repr((scene.fingerprint, scene.grid, scene.nodata)),
            "labels": self.labels.digest(),
            "settings": repr(self.settings),
            "version": __version__,
        }

    @property
    def id(self) -> str:
        """Unlike the model's id, it is known before training, and the same on any processor."""
        return hashlib.sha256(repr(self.job).encode()).hexdigest()[:16]

    @cached_property
    def is_worth_decoding(self) -> bool:
        scenes = [scene for _, scene in self.canvas.parts]
        return not self.settings.bands and is_worth_decoding(scenes)

    @property
    def stage_count(self) -> int:
        return self.is_worth_decoding + pipeline.stage_count(self.settings.preset)

    def decoded(self) -> "Training":
        """Return the same training on a scene that reads faster, if there can be one."""
        if not self.is_worth_decoding:
            return self
        return replace(self, canvas=training_canvas([decoded(self.canvas.scene)]))


def read_training(
    canvas: Canvas,
    sources: Sequence[tuple[LabelSource, Places]],
    library: Library | None,
    labelling: LabelOptions,
    settings: Settings,
) -> Training:
    """Put each source's labels on the scenes at its places, and the library on their bands."""
    if not (sources or library):
        raise SettingsError("There is nothing to learn from. Give --labels, --library or both.")
    target = TARGETS[settings.target]
    labels = read_labels(sources, labelling, target.label_reading)
    labels = target.with_library(labels, library, canvas.scene, labelling)
    if (
        labelling.group
        and labels.groups is None
        and getattr(labels.library, "groups", None) is None
    ):
        raise LabelError(
            f"The labels have no field {labelling.group!r}. "
            "Give --group a field of points, polygons or a library."
        )
    return Training(canvas, labels, settings)


@dataclass(frozen=True)
class Fit:
    training: Training
    training_set: TrainingSet
    trained: pipeline.Trained

    @property
    def model(self) -> Model:
        return self.trained.model

    def within(self, extents: Sequence[Extent | None]) -> "Fit":
        """Return the fit with figures that describe only this part of each scene, if any."""
        parts = list(zip(self.training.canvas.parts, extents, strict=True))
        if all(extent and extent.is_all_of(scene) for (_, scene), extent in parts):
            return self
        on_canvas = [extent.moved(down=top) for (top, _), extent in parts if extent]
        return replace(self, training_set=self.training_set.surveying(on_canvas))

    def check_likeness(self, maps_them: bool = False) -> None:
        """Say if much is unlike every label, and stop if most of a scene would get a class so.

        A quantity is seldom measured on all kinds of ground, so it stops only for a library that
        hardly any of the scene is like.
        """
        with unchanged(self.training.canvas.scene.versions):
            unlike = unlike_in_survey(self.training_set, self.model, _MUCH_OF_THE_SCENE).mean()
        name = "the extent" if self.training_set.extents else self.training_set.scene.name
        cause = f"About {unlike:.0%} of {name} is unlike every label"
        most, doubt = 0.5, "a class may be missing"
        if self.model.quantities:
            most = 1 if len(self.training.labels) else _NEARLY_ALL
            doubt = "the values there are guesses"
        is_too_much = unlike > most and not self.training_set.extents
        if maps_them and is_too_much and knows_its_labels(self.model):
            stop_unless_forced("likeness", cause, MISSING_CLASS_REMEDY)
        elif unlike:
            warn(
                f"{cause}, so {doubt}. --dissimilarity FILE shows where, and "
                "--unknown leaves those pixels out."
            )

    def spectra(self) -> LabelledSpectra | None:
        """Return those of the sample's labels, on the bands in use, if those are whole classes."""
        scene, labels = self.training_set.scene, self.training_set.sample.labels
        if not (self.training.target.has_patches and len(labels)):
            return None
        with unchanged(scene.versions):
            return read_spectra(scene, labels, self.training_set.bands)

    def estimate(self, options: MapOptions) -> Assessed:
        """Estimate the accuracy of the maps that these options give."""
        canvas = self.training.canvas
        with unchanged(canvas.scene.versions):
            return self.training.target.estimate(
                self.training_set, self.trained, canvas.places, options
            )


def fit(training: Training, folder: Path | None = None, kept: KeptBlocks | None = None) -> Fit:
    """Train a model. A `folder` keeps each finished round, and gives back those that it has."""
    canvas = training.canvas
    journal = Journal(folder / "training.resume", training.job) if folder else None
    if journal:
        log.info(f"Resuming: {counted(len(journal), 'round')} of training are already done.")
    check_readable([scene for _, scene in canvas.parts])
    with unchanged(canvas.scene.versions):
        training_set = prepare_training(
            canvas.scene, training.labels, training.settings, training.target, kept
        )
        labels = training_set.given_labels
        if len(labels):
            _log_counts(
                "Labels" if labels.plots else "Labelled pixels", labels.legend, labels.amounts
            )
        if labels.library:
            _log_counts("Spectra", labels.legend, labels.library_counts)
        trained = _train_or_resume(training_set, training.target, journal)
    log.info(summarise_choice(trained.model))
    scenes = [scene for _, scene in canvas.parts]
    is_live = kept is not None  # The live map's labels change too often to be worth keeping.
    tags = forced_tags(
        {TRAINING_TAG: training.id, **({} if is_live else remember_places(labels, canvas))}
    )
    record = trained.model.record | {
        "tags": tags,
        "days": days_of(scenes, training_set.bands),
        "lights": lights_of(scenes),
    }
    if trained.model.quantities and len(labels):
        record["unlike_share"] = float(unlike_in_survey(training_set, trained.model).mean())
    model = replace(trained.model, record=record)
    fitted = Fit(training, training_set, replace(trained, model=model))
    if model.quantities and (doubt := getattr(fitted.estimate(MapOptions()), "_doubt", "")):
        warn(doubt)
    return fitted


def _log_counts(title: str, legend: Legend, counts: np.ndarray) -> None:
    pairs = zip(legend.names, counts.tolist(), strict=True)
    log.info(f"{title}: {listed((f'{name} {count:,}' for name, count in pairs), 60)}.")


def _train_or_resume(
    training_set: TrainingSet, target: Target, journal: Journal | None
) -> pipeline.Trained:
    """Return the model in the journal, training it first if it is not there.

    It is kept there because a run that resumes on another processor could train a slightly
    different one, which would not fit the tiles that are done.
    """
    if journal is None:
        return pipeline.train(training_set, target.calibrate)
    if "model" not in journal:
        trained = pipeline.train(training_set, target.calibrate, journal)
        content = np.frombuffer(model_bytes(trained.model), np.uint8)
        journal["model"] = [content] if trained.held_out is None else [content, trained.held_out]
    content, *held_out = journal["model"]
    model = read_model(io.BytesIO(content.tobytes()), str(journal.path))
    return pipeline.Trained(model, held_out[0] if held_out else None)
