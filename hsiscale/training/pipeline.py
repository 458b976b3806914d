"""Training, from a training set to a finished model, and what users are told of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsiscale.engine.progress import Advance, stage
from hsiscale.errors import counted
from hsiscale.model.importance import spatial_importance
from hsiscale.model.trained import Model
from hsiscale.storage.journal import Journal
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.prototypes import find_prototypes
from hsiscale.training.data.sample import Sample
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.compaction import tidied
from hsiscale.training.learners.learning import Learnt, learn
from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.learners.priors import shifted
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Votes, paper_recipe
from hsiscale.training.validation.calibration import Calibrate
from hsiscale.training.validation.fold_models import FoldModels
from hsiscale.training.validation.selection import Choice, choose_committee
from hsiscale.training.validation.threshold import threshold_of
from hsiscale.version import __version__

_MOSTLY_ALONE = 0.5  # The centre pixel's share of a window's weight.
_MOSTLY_NEIGHBOURS = 0.05


@dataclass
class Trained:
    """A model, with what its folds said.

    Attributes:
        held_out: For each label of the sample, its probabilities from a network that never saw its
            fold. The paper's preset validates nothing, so it has None until `validate` is called.
        network: As in `Learnt`.
    """

    model: Model
    held_out: np.ndarray | None
    network: GaussianNetwork | None = None


@one_blas_thread()
def train(
    training_set: TrainingSet, calibrate: Calibrate, journal: Journal | None = None
) -> Trained:
    settings = training_set.settings
    if settings.preset == "paper":
        votes = {paper_recipe(settings): 1.0}
        learnt = learn(training_set, votes, journal=journal)
        model = replace(training_set.model(learnt.weights), smoothing=settings.smoothing or 0)
        held_out = None
    else:
        choice = choose_committee(training_set)
        if (
            training_set.seeks_one_class
            and training_set.rules.has_patches
            and len(training_set.labels)
        ):
            threshold = threshold_of(training_set.sample, choice.fold_networks)
            training_set = replace(training_set, threshold=threshold)
        votes = choice.votes
        learnt = learn(training_set, votes, choice.fold_networks, journal)
        with stage("Calibrating", training_set.tested.fold_count + 1) as advance:
            folds = _fold_models(training_set, choice, learnt, advance, journal)
            model = training_set.model(learnt.weights)
            model, held_out = calibrate(training_set, model, folds, learnt.scene_shares)
            advance()
        if settings.kind == "fnn" and not model.quantities:  # Those may lie in faint components.
            model = tidied(model)
    prototypes = find_prototypes(training_set)
    model = _with_record(model, training_set, votes, learnt.losses)
    return Trained(replace(model, prototypes=prototypes), held_out, learnt.network)


@one_blas_thread()
def validate(training_set: TrainingSet, trained: Trained, advance: Advance) -> np.ndarray:
    """Return `trained.held_out`, after fitting the folds if training had no need of them."""
    if trained.held_out is None:
        votes = {paper_recipe(training_set.settings): 1.0}
        folds = _learn_folds(training_set, Choice(votes, []), training_set.sample, advance)
        trained.held_out = folds.probabilities(trained.model.smoothing)
    return trained.held_out


def _fold_models(
    training_set: TrainingSet,
    choice: Choice,
    learnt: Learnt,
    advance: Advance,
    journal: Journal | None,
) -> FoldModels:
    """Return the folds' models. The trials of the recipes can stand for the usual learner alone."""
    settings = training_set.settings
    is_usual = (
        settings.iterations == training_set.rules.preset().iterations and settings.hidden is None
    )
    if settings.trains_spatial_factors or not is_usual:
        fitted = training_set.sample.at_most(POLICY.most_fitted, settings.seed)
        return _learn_folds(training_set, choice, fitted, advance, journal)
    networks = [shifted(network, learnt.shift) for network in choice.fold_networks]
    weights = [network.with_spatial_factors(settings.window) for network in networks]
    return FoldModels(training_set, weights, networks)


def _learn_folds(
    training_set: TrainingSet,
    choice: Choice,
    among: Sample,
    advance: Advance,
    journal: Journal | None = None,
) -> FoldModels:
    """Learn as the model did, from those of these labels of the sample that each fold leaves."""
    learnt = []
    for fold in range(training_set.tested.fold_count):
        judges = choice.fold_networks[fold : fold + 1]
        learnt.append(learn(training_set.without_fold(among, fold), choice.votes, judges, journal))
        advance()
    networks = [one.network for one in learnt if one.network]
    return FoldModels(training_set, [one.weights for one in learnt], networks)


def stage_count(preset: str) -> int:
    """Return how many stages `prepare_training` and `train` show."""
    return 2 if preset == "paper" else 4


def _with_record(
    model: Model, training_set: TrainingSet, votes: Votes, losses: list[list[float]]
) -> Model:
    labels = training_set.given_labels
    record: dict[str, Any] = {
        "version": __version__,
        "settings": training_set.settings.to_json(),
        "chosen": describe_choice(model, votes),
        "labels": {"pixels": labels.amounts.tolist(), **labels.notes},
        "loss": losses,
    }
    if labels.library:
        record["labels"]["spectra"] = labels.library_counts.tolist()
    return replace(model, record=record)


def describe_choice(model: Model, votes: Votes) -> str:
    """Return the details, for `info` and the report."""
    smoothing = "no smoothing"
    if model.smoothing:
        smoothing = f"smoothing radius {model.smoothing}"
        smoothing += " as a prior" if model.smoothing_as_prior else ""
    members = [str(recipe) for recipe in votes]
    if len(votes) > 1:
        members = [f"{vote:.0%} {recipe}" for recipe, vote in votes.items()]
    return f"window {model.weights.window}, {smoothing}; {' | '.join(members)}"


def summarise_choice(model: Model) -> str:
    """Return one plain sentence on how the model judges a pixel."""
    half = model.weights.window // 2
    reach = half + model.smoothing
    own_share = spatial_importance(model)[half, half]
    if not model.smoothing and (not half or math.isclose(own_share, 1)):
        return "Each pixel is judged by its own spectrum alone."
    neighbours = f"its neighbours, up to {counted(reach, 'pixel')} away"
    averages = model.smoothing and not model.smoothing_as_prior
    if own_share < _MOSTLY_NEIGHBOURS or averages:
        return f"Each pixel is judged together with {neighbours}, which suits large patches."
    if own_share > _MOSTLY_ALONE:
        return f"Each pixel is judged mostly by its own spectrum, and a little by {neighbours}."
    return f"Each pixel is judged by its own spectrum and by {neighbours}."
