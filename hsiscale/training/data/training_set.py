"""All that is known before any network is trained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.errors import OutsideExtentError, SettingsError
from hsiscale.labels.table import Labels
from hsiscale.libraries.units import in_scene_units
from hsiscale.model.trained import Model, Quantity
from hsiscale.model.weights import Weights
from hsiscale.options import Settings
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.copies import Light
from hsiscale.training.data.evidence import weighed
from hsiscale.training.data.one_class import has_one_class, with_other
from hsiscale.training.data.quantities import standardised, with_noise_of
from hsiscale.training.data.sample import Sample, class_shares, draw_sample, library_sample
from hsiscale.training.data.screening import labels_on_data
from hsiscale.training.data.statistics import KeptBlocks
from hsiscale.training.data.survey import Surveyor, survey_scene
from hsiscale.training.data.whitening import Space, normalised, whitened
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, candidates
from hsiscale.training.rules import TrainingRules


class Task(NamedTuple):
    """What all the members are to learn.

    Attributes:
        widths: Those at which the rows were smoothed.
        shapings: For each whitening; see `Space`.
        modes: The length of each further dimension.
        is_regression: Whether the `classes` are quantities.
        light: If any member trains under shade, in which case the rows have each width twice.
    """

    widths: tuple[float, ...]
    shapings: dict[str, np.ndarray]
    modes: tuple[int, ...]
    classes: int
    activation: str
    light: Light | None = None
    is_regression: bool = False

    def shaping(self, recipe: Recipe) -> np.ndarray:
        shaping = self.shapings[recipe.whitening]
        return self.light.damped(shaping) if self.light and recipe.shaded else shaping

    def views(self, recipe: Recipe) -> np.ndarray:
        """Return where in a row each of the recipe's widths is."""
        first = len(self.widths) if recipe.shaded else 0
        return first + np.array([self.widths.index(width) for width in recipe.widths])


@dataclass(frozen=True)
class TrainingSet:
    """A scene with its usable bands and labels.

    Attributes:
        space: The components that the network sees.
        sample_space: Those of the sample. They are whitened even where the network's are not.
        shares: Each class's share of the loss.
        library: All the spectra of any library.
        quantities: How to undo the standardising of any measured values in the labels.
        seeks_one_class: Whether the last class is only random pixels; see `one_class`.
        threshold: What is then added to that class's logit.
        extents: The parts of the scene that the sample's survey stands for, if not all of it.
    """

    scene: Scene
    labels: Labels
    settings: Settings
    rules: TrainingRules
    bands: tuple[int, ...]
    space: Space
    sample_space: Space
    sample: Sample
    shares: np.ndarray
    library: Sample | None = None
    quantities: tuple[Quantity, ...] = ()
    seeks_one_class: bool = False
    threshold: float = 0.0
    extents: Sequence[Extent] = ()

    @cached_property
    def examples(self) -> Sample:
        """The labels on which the folds' networks train: some of the scene's and the library's."""
        size = POLICY.most_fitted, self.settings.seed
        fitted = self.sample.at_most(*size)
        return fitted.plus(self.library.at_most(*size)) if self.library else fitted

    @cached_property
    def light(self) -> Light:
        return Light.of(self.sample_space.whitening, [self.scene.bands[i] for i in self.bands])

    @property
    def surveyor(self) -> Surveyor:
        """Reads further pixels as the sample's were read."""
        widths, window = self.sample.features.widths, self.settings.window
        return Surveyor.of(self.scene, self.bands, self.sample_space, widths, window)

    @property
    def recipes(self) -> list[Recipe]:
        """Those to try. A class needs more decay against random pixels than against labels."""
        choices = self.rules.choices(self.settings, self.labels)
        if self.seeks_one_class and self.rules.has_patches and len(self.labels):
            decay = POLICY.one_class_penalty / self.labels.class_evidence[0]
            choices = choices._replace(decays=(max(float(f"{decay:.1g}"), POLICY.decay),))
        return candidates(self.settings, choices)

    @property
    def given_labels(self) -> Labels:
        """The user's own, without any random pixels that stand for `other`."""
        labels, library = self.labels, self.labels.library
        if not self.seeks_one_class:
            return labels
        code, _ = labels.legend.codes
        library = library and library._replace(codes=library.codes[library.codes == code])
        return replace(labels[labels.codes == code], library=library)

    @property
    def tested(self) -> Sample:
        """The labels that are held out in folds: the scene's, or else the library's."""
        return self.sample if self.sample.fold_count or not self.library else self.library

    def without_fold(self, among: Sample, fold: int) -> "TrainingSet":
        """Return the same task with only those of these labels that the fold leaves."""
        sample, library = among[np.flatnonzero(among.folds != fold)], self.library
        library = library and library[np.flatnonzero(library.folds != fold)]
        return replace(self, labels=sample.labels, sample=sample, library=library)

    @one_blas_thread()
    def surveying(self, extents: Sequence[Extent]) -> "TrainingSet":
        """Return the set with a survey that stands for only these parts of the scene."""
        rng = np.random.default_rng(self.settings.seed)
        survey, features = self.surveyor.survey(self.labels, rng, extents)
        if not len(survey):
            raise OutsideExtentError(f"{self.scene.name} has no pixel with data in the extent.")
        sample = replace(self.sample, survey=survey, survey_features=features)
        return replace(self, sample=sample, extents=extents)

    def task(self, recipes: list[Recipe]) -> Task:
        """Return what networks of these recipes are to learn."""
        return Task(
            widths=_widths(recipes),
            shapings=self.space.shapings,
            modes=tuple(length for _, length in self.scene.modes),
            classes=len(self.labels.legend),
            activation=self.settings.activation,
            light=self.light if any(recipe.shaded for recipe in recipes) else None,
            is_regression=bool(self.quantities),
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
            gaps=self.scene.gaps.gaps if self.scene.gaps else None,
            target=self.settings.target,
            quantities=self.quantities,
        )


@one_blas_thread()
def prepare_training(
    scene: Scene,
    labels: Labels,
    settings: Settings,
    rules: TrainingRules,
    kept: KeptBlocks | None = None,
) -> TrainingSet:
    """Survey the scene, screen the labels, and draw the sample."""
    if labels.library and settings.trains_spatial_factors:
        raise SettingsError(
            "A library's spectra have no neighbours to learn spatial factors from. "
            "Leave out --preset, --rank and --solver."
        )
    settings = rules.completed(settings)
    with stage("Reading the scene", 3) as advance:
        scene, bands, statistics, sample_space = survey_scene(
            scene, settings.band_numbers, labels, kept
        )
        advance()
        labels, quantities = standardised(weighed(labels_on_data(scene, labels, bands)))
        if given := labels.library:
            spectra = in_scene_units(given, scene, bands, statistics.spectra, has_one_class(labels))
            if quantities:
                spectra = with_noise_of(statistics.spectra, spectra, settings.seed)
            if quantities and not len(labels):  # The scene's components could miss the library's.
                sample_space = whitened(statistics.of_spectra(spectra))
            labels = replace(labels, library=given._replace(values=spectra))
        advance()
        recipes = candidates(settings, rules.choices(settings, labels))
        widths = {*_widths(recipes if settings.preset == "auto" else []), POLICY.prototype_width}
        surveyor = Surveyor.of(scene, bands, sample_space, tuple(sorted(widths)), settings.window)
        if seeks_one_class := has_one_class(labels):
            labels = with_other(labels, surveyor, settings.seed)
        sample = draw_sample(surveyor, labels, settings.seed)
        advance()
    as_in_the_paper = settings.preset == "paper" and settings.whitening == "none"
    space = normalised(statistics) if as_in_the_paper else sample_space
    shares = class_shares(labels, "balanced" if seeks_one_class else settings.class_weight)
    library = None
    if labels.library:
        projector = surveyor.smoother.projector
        components = (labels.library.values - projector.centre) @ projector.matrix
        library = library_sample(sample, labels.library, components, settings.seed)
    spaces = space, sample_space
    return TrainingSet(
        scene,
        labels,
        settings,
        rules,
        bands,
        *spaces,
        sample,
        shares,
        library,
        quantities,
        seeks_one_class,
    )


def _widths(recipes: list[Recipe]) -> tuple[float, ...]:
    return tuple(sorted({width for recipe in recipes for width in recipe.widths}))
