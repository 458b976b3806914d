"""All that is known before any network is trained."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.labels.pixels import Labels
from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights, gaussian_window
from hsiscale.scenes.scene import Scene
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.class_weights import class_shares
from hsiscale.training.data.features import Projector, Smoother
from hsiscale.training.data.sample import Sample, draw_sample
from hsiscale.training.data.screening import labels_on_data, require_classes
from hsiscale.training.data.statistics import band_statistics
from hsiscale.training.data.whitening import Space, normalised, whitened
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, candidates
from hsiscale.training.settings import Settings


class Task(NamedTuple):
    """What all the members are to learn.

    Attributes:
        widths: Those at which the rows were smoothed.
        shapings: For each whitening; see `Space`.
        modes: The length of each further dimension.
    """

    widths: tuple[float, ...]
    shapings: dict[str, np.ndarray]
    modes: tuple[int, ...]
    classes: int
    activation: str


@dataclass(frozen=True)
class TrainingSet:
    """A scene with its usable bands and labels.

    Attributes:
        space: The components that the network sees.
        sample_space: Those of the sample. They are whitened even where the network's are not.
    """

    scene: Scene
    labels: Labels
    settings: Settings
    bands: tuple[int, ...]
    space: Space
    sample_space: Space
    sample: Sample

    @property
    def shares(self) -> np.ndarray:
        """Each class's share of the loss."""
        return class_shares(self.labels.counts, self.settings.class_weight)

    def task(self, recipes: list[Recipe]) -> Task:
        """Return what networks of these recipes are to learn."""
        return Task(
            widths=_widths(recipes),
            shapings=self.space.shapings,
            modes=tuple(length for _, length in self.scene.modes),
            classes=len(self.labels.legend),
            activation=self.settings.activation,
        )

    def model(self, weights: Weights) -> Model:
        """Return a model of these weights, with no smoothing or calibration yet."""
        return Model(
            kind=self.settings.kind,
            activation=self.settings.activation,
            weights=weights.as_float32(),
            whitening=self.space.whitening,
            guide=self.space.guide,
            bands=self.scene.bands,
            used=self.bands,
            modes=tuple(name for name, _ in self.scene.modes),
            legend=self.labels.legend,
        )


@one_blas_thread()
def prepare_training(scene: Scene, labels: Labels, settings: Settings) -> TrainingSet:
    """Measure the bands, screen the labels, and draw the sample."""
    require_classes(labels)
    settings = settings.completed()
    with stage("Reading the scene", 3) as advance:
        bands, statistics = band_statistics(scene, labels, settings.bands)
        advance()
        labels = labels_on_data(scene, labels, bands)
        advance()
        sample_space = whitened(statistics)
        recipes = candidates(settings) if settings.preset == "auto" else []
        widths = tuple(sorted({*_widths(recipes), POLICY.prototype_width}))
        smoother = smoother_for(sample_space, widths, settings)
        sample = draw_sample(scene, labels, bands, smoother, settings.seed)
        advance()
    as_in_the_paper = settings.preset == "paper" and settings.whitening == "none"
    space = normalised(statistics) if as_in_the_paper else sample_space
    return TrainingSet(scene, labels, settings, bands, space, sample_space, sample)


def smoother_for(space: Space, widths: tuple[float, ...], settings: Settings) -> Smoother:
    window = gaussian_window(max(widths))
    return Smoother(Projector.of(space.whitening), widths, min(window, settings.window or window))


def _widths(recipes: list[Recipe]) -> tuple[float, ...]:
    return tuple(sorted({width for recipe in recipes for width in recipe.widths}))
