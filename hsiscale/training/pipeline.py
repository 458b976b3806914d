"""Training, from a training set to a finished model."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.engine.progress import Advance, stage
from hsiscale.model.trained import Model
from hsiscale.prediction.points import probabilities_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.storage.journal import Journal
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.features import Features
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.prototypes import find_prototypes, survey_dissimilarity
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.committee import fit_committee
from hsiscale.training.learners.compaction import tidied, with_fewer_units
from hsiscale.training.learners.priors import prior_shift, shifted
from hsiscale.training.recipes import Votes, candidates, paper_recipe
from hsiscale.training.summary import describe_choice, summarise_choice, warn_of_unlike_pixels
from hsiscale.training.validation.calibration import calibrate
from hsiscale.training.validation.scores import softmax
from hsiscale.training.validation.selection import choose_committee
from hsiscale.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained:
    """A model, with what its folds said.

    Attributes:
        held_out: For each label of the sample, its calibrated probabilities from a network that
            never saw its fold. None under the paper's preset, which validates nothing.
    """

    model: Model
    held_out: np.ndarray | None


@one_blas_thread()
def train(training_set: TrainingSet, journal: Journal | None = None) -> Trained:
    settings = training_set.settings
    if settings.preset == "paper":
        trained = _train_as_in_the_paper(training_set, journal)
    else:
        trained = _train_with_validation(training_set, journal)
    sample, space = training_set.sample, training_set.sample_space
    model = replace(trained.model, prototypes=find_prototypes(sample, space, settings.window))
    log.info(summarise_choice(model))
    warn_of_unlike_pixels(survey_dissimilarity(sample, space, model), training_set.scene.name)
    return replace(trained, model=model)


def stage_count(preset: str) -> int:
    """Return how many stages `prepare_training` and `train` show."""
    return 2 if preset == "paper" else 4


def _train_with_validation(training_set: TrainingSet, journal: Journal | None) -> Trained:
    settings = training_set.settings
    sample = training_set.sample
    recipes = candidates(settings)
    choice = choose_committee(
        sample,
        recipes,
        training_set.task(recipes),
        training_set.shares,
        settings,
        len(training_set.labels),
    )
    fold_networks = choice.fold_networks
    if settings.trains_spatial_factors:
        from hsiscale.training.learners.windowed.fitting import fit_windows

        weights, losses = fit_windows(training_set, training_set.labels, choice.votes, journal)
        scene_shares = training_set.shares
    else:
        network, losses = fit_committee(training_set, choice.votes, journal)
        if settings.kind == "fnn" and settings.hidden is None:
            network = with_fewer_units(network, _typical_pixels(training_set))
        scene_shares = softmax(network.logits(sample.survey_features)).mean(axis=0)
        if settings.class_weight == "auto":
            shift = prior_shift(scene_shares, training_set.shares)
            network = shifted(network, shift)
            fold_networks = [shifted(fold_network, shift) for fold_network in fold_networks]
        weights = network.with_spatial_factors(settings.window)
    with stage("Calibrating", 1) as advance:
        model, held_out = calibrate(
            training_set, training_set.model(weights), fold_networks, scene_shares
        )
        advance()
    if settings.kind == "fnn":
        model = tidied(model)
    return Trained(_with_record(model, training_set, choice.votes, losses), held_out)


def _typical_pixels(training_set: TrainingSet) -> Features:
    """Return pixels of the scene, and labels, which stand for the classes that are rare in it."""
    sample = training_set.sample
    values = [sample.survey_features.values, sample.features.values[sample.fitted]]
    return Features(np.concatenate(values), sample.features.widths)


def _train_as_in_the_paper(training_set: TrainingSet, journal: Journal | None) -> Trained:
    # Imported late, since SciPy's solvers would add a third of a second to every other run.
    from hsiscale.training.learners.windowed.fitting import fit_windows

    votes = {paper_recipe(training_set.settings): 1.0}
    weights, losses = fit_windows(training_set, training_set.labels, votes, journal)
    model = replace(training_set.model(weights), smoothing=training_set.settings.smoothing or 0)
    return Trained(_with_record(model, training_set, votes, losses), held_out=None)


@one_blas_thread()
def cross_validate_paper(training_set: TrainingSet, advance: Advance) -> np.ndarray:
    """Return what `Trained.held_out` lacks under the paper's preset, from a fit for each fold."""
    from hsiscale.training.learners.windowed.fitting import fit_windows

    sample = training_set.sample
    votes = {paper_recipe(training_set.settings): 1.0}
    predictors = []
    for fold in range(sample.fold_count):
        weights, _ = fit_windows(training_set, sample.labels[sample.folds != fold], votes)
        model = replace(training_set.model(weights), smoothing=training_set.settings.smoothing or 0)
        predictors.append(make_predictor(model, floats_only=True))
        advance()
    tested = sample.folds != NO_FOLD
    held_out = np.full((len(tested), len(training_set.labels.legend)), np.nan, np.float32)
    held_out[tested] = probabilities_at(
        training_set.scene, sample.labels[tested], predictors, sample.folds[tested]
    )
    return held_out


def _with_record(
    model: Model, training_set: TrainingSet, votes: Votes, losses: list[list[float]]
) -> Model:
    record = {
        "version": __version__,
        "settings": training_set.settings.to_json(),
        "chosen": describe_choice(model, votes),
        "labels": {"pixels": training_set.labels.counts.tolist(), **training_set.labels.notes},
        "loss": losses,
    }
    return replace(model, record=record)
