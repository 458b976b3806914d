"""Fitting the committee to all the labels, with gradients summed across the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job
from hsiscale.kernels.lbfgs import loss_curve, new_search
from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import FLOAT_BYTES
from hsiscale.labels.neighbourhoods import (
    Positions,
    batch_neighbourhoods,
    measure_pieces,
    neighbourhoods,
)
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.pieces import reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.storage.journal import Journal
from hsiscale.training.data.class_weights import label_weights
from hsiscale.training.data.copies import Copier, draw_donors
from hsiscale.training.data.features import Smoother
from hsiscale.training.data.shapes import in_polygons
from hsiscale.training.data.training_set import Task, TrainingSet, smoother_for
from hsiscale.training.learners.committee_member import Member, Trial, fit_together, trial_terms
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks
from hsiscale.training.learners.rounds import Rounds, ShardJobs, phases, require_finite
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Votes, member_units

_SHARD_ROWS = 4096
_SMALL_JOBS = 4  # For labels that are already smoothed: a few cores, and little overhead.


class FittedCommittee(NamedTuple):
    """`losses` has each member's loss after each iteration."""

    network: GaussianNetwork
    losses: list[list[float]]


def fit_committee(
    training_set: TrainingSet, votes: Votes, journal: Journal | None
) -> FittedCommittee:
    """Fit all the members in the same rounds, and merge them into one network."""
    settings, recipes = training_set.settings, list(votes)
    task = training_set.task(recipes)
    members = [
        Member(recipe, units, task, recipe.generator(settings.seed))
        for recipe, units in zip(
            recipes, member_units(recipes, settings, task.classes), strict=True
        )
    ]
    points = [member.start for member in members]
    losses: list[list[float]] = [[] for _ in members]
    all_phases = phases(training_set.labels, settings)
    with stage("Training", sum(phase.iterations for phase in all_phases)) as advance:
        for labels, iterations in all_phases:
            searches = [new_search(point, iterations) for point in points]
            with Rounds(labels, partial(shard_jobs, training_set, labels, task), journal) as rounds:
                fit_together(members, searches, partial(_likelihood, rounds), advance)
            points = [search.point for search in searches]
            for curve, search in zip(losses, searches, strict=True):
                curve += loss_curve(search)
    require_finite([*points, *losses], training_set.scene.name)
    networks = [member.network(point) for member, point in zip(members, points, strict=True)]
    return FittedCommittee(merge_networks(networks, list(votes.values())), losses)


def _likelihood(rounds: Rounds[Rows], trials: Sequence[Trial]) -> np.ndarray:
    return rounds.total(trial_terms, trials, weights=[trial.weights for trial in trials])


@dataclass(frozen=True)
class _Targets:
    """What a job needs to make shards of its labels, beside their features."""

    classes: np.ndarray
    weights: np.ndarray
    copied: np.ndarray
    copier: Copier
    seed: tuple[int, int]


def shard_jobs(training_set: TrainingSet, labels: Labels, task: Task) -> ShardJobs[Rows]:
    """Return jobs that make shards. They are the same for any file, threads and workers."""
    sample, widths = training_set.sample, task.widths
    seed = training_set.settings.seed
    classes = labels.classes
    weights = label_weights(classes, training_set.shares)
    are_smoothed = len(labels) == len(training_set.labels) == len(sample.labels)
    copied = np.zeros(len(labels), bool)
    if are_smoothed:
        copied = sample.in_polygons
    elif len(training_set.labels) <= POLICY.many_labels:
        copied = in_polygons(labels)
    sample_features = sample.features.with_widths(widths)
    donor_weights = label_weights(sample.labels.classes[sample.fitted], training_set.shares)
    donors = draw_donors(sample_features[sample.fitted], donor_weights, np.random.default_rng(seed))

    def targets(indices: np.ndarray) -> _Targets:
        own_seed = seed, int(indices[0])
        return _Targets(
            classes[indices],
            weights[indices],
            copied[indices],
            Copier(donors if copied[indices].any() else donors[:0], task.light),
            own_seed,
        )

    jobs: list[Job[Sequence[Rows]]] = []
    parts = []
    if are_smoothed:
        for indices in np.array_split(np.arange(len(labels)), min(_SMALL_JOBS, len(labels))):
            jobs.append(Job(_make_shards, (sample_features.values[indices], targets(indices))))
            parts.append(indices)
    else:
        smoother = smoother_for(training_set.space, widths, training_set.settings)
        for batch in batch_neighbourhoods(
            neighbourhoods(training_set.scene, labels, smoother.window // 2)
        ):
            pieces = [training_set.scene.piece(part.window, training_set.bands) for part in batch]
            positions = tuple(part.positions(labels, classes) for part in batch)
            indices = np.concatenate([part.indices for part in batch])
            jobs.append(reading_job(_read_shards, pieces, positions, smoother, targets(indices)))
            parts.append(indices)
    row_bytes = FLOAT_BYTES * sample_features.values[0].size * (2 if task.light else 1)
    sizes = [row_bytes * (len(part) + int(copied[part].sum())) for part in parts]
    return ShardJobs(jobs, sizes)


def _read_shards(
    pieces: list[Piece], positions: Sequence[Positions], smoother: Smoother, targets: _Targets
) -> list[Rows]:
    return _make_shards(measure_pieces(pieces, positions, smoother), targets)


def _make_shards(features: np.ndarray, targets: _Targets) -> list[Rows]:
    """A shard is summed in float32, so none is large."""
    rows = Rows(features, targets.classes, targets.weights)
    rng = np.random.default_rng(targets.seed)
    rows = targets.copier.with_copies(rows, targets.copied, rng)
    return [
        Rows(*(column[first : first + _SHARD_ROWS] for column in rows))
        for first in range(0, len(rows.classes), _SHARD_ROWS)
    ]
