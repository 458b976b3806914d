"""Fitting the committee to all the labels, with gradients summed across the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from hsiscale.labels.table import Labels, Pixels
from hsiscale.scenes.pieces import reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.storage.journal import Journal
from hsiscale.training.data.copies import Copier, draw_donors
from hsiscale.training.data.evidence import in_polygons
from hsiscale.training.data.features import Smoother
from hsiscale.training.data.mixtures import are_pure, mixtures_of, with_mixture_keys
from hsiscale.training.data.sample import library_share, rows_of
from hsiscale.training.data.survey import Surveyor
from hsiscale.training.data.training_set import Task, TrainingSet
from hsiscale.training.learners.committee_member import (
    CommitteeMember,
    Trial,
    fit_together,
    trial_terms,
)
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
        CommitteeMember(recipe, units, task, recipe.generator(settings.seed))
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

    rows: Rows
    copied: np.ndarray
    copier: Copier
    keys: Pixels
    seed: int


def shard_jobs(training_set: TrainingSet, labels: Labels, task: Task) -> ShardJobs[Rows]:
    """Return jobs that make shards. They are the same for any file, threads and workers."""
    sample, widths = training_set.sample, task.widths
    seed = training_set.settings.seed
    rng = np.random.default_rng(seed)
    donors = draw_donors(training_set.examples.rows(widths, training_set.shares), widths)
    unread_features = np.zeros((len(labels), 0, 0), np.float32)  # The sample or a job has them.
    rows = rows_of(labels, unread_features, training_set.shares)
    rows, mixtures = _with_mixtures(training_set, rows, are_pure(labels), widths, rng)
    are_smoothed = len(labels) == len(training_set.labels) == len(sample.labels)
    copied = np.zeros(len(labels) + len(mixtures.classes), bool)
    if are_smoothed:
        copied[: len(labels)] = sample.in_polygons
    elif len(training_set.labels) <= POLICY.many_labels:
        copied[: len(labels)] = in_polygons(labels)

    keys = with_mixture_keys(labels, mixtures)

    def targets(part: Rows, indices: np.ndarray) -> _Targets:
        needed = donors if copied[indices].any() else donors[:0]
        copier = Copier(needed, sample.copied_share, task.light)
        return _Targets(part, copied[indices], copier, keys[indices], seed)

    jobs: list[Job[Sequence[Rows]]] = []
    parts = []
    at_hand = mixtures
    if are_smoothed:
        at_hand = rows._replace(features=sample.features.with_widths(widths).values).plus(mixtures)
    else:
        scene, bands, window = training_set.scene, training_set.bands, training_set.settings.window
        smoother = Surveyor.of(scene, bands, training_set.space, widths, window).smoother
        for batch in batch_neighbourhoods(neighbourhoods(scene, labels, smoother.window // 2)):
            pieces = [scene.piece(part.window, training_set.bands) for part in batch]
            positions = tuple(part.positions(labels) for part in batch)
            indices = np.concatenate([part.indices for part in batch])
            of_batch = targets(rows.take(indices), indices)
            jobs.append(reading_job(_read_shards, pieces, positions, smoother, of_batch))
            parts.append(indices)
    first_at_hand = len(copied) - len(at_hand.classes)
    for indices in np.array_split(np.arange(first_at_hand, len(copied)), _SMALL_JOBS):
        if len(indices):
            jobs.append(
                Job(_make_shards, (targets(at_hand.take(indices - first_at_hand), indices),))
            )
            parts.append(indices)
    row_bytes = FLOAT_BYTES * donors.values[0].size * (2 if task.light else 1)
    sizes = [row_bytes * (len(part) + int(copied[part].sum())) for part in parts]
    return ShardJobs(jobs, sizes)


def _with_mixtures(
    training_set: TrainingSet,
    rows: Rows,
    is_pure: np.ndarray,
    widths: tuple[float, ...],
    rng: np.random.Generator,
) -> tuple[Rows, Rows]:
    """Return the scene's rows with new weights, and synthetic mixtures.

    The mixtures take all of a library's share of the loss, and half of each pure label's.
    Quantities do not mix as spectra do, so their library's own rows take the mixtures' place.
    """
    sample, library = training_set.sample, training_set.library
    share = library_share(len(library.labels), len(rows.classes)) if library else 0
    weights = rows.weights * np.float32(1 - share) / np.where(is_pure, 2, 1).astype(np.float32)
    pure = sample[np.flatnonzero(sample.to_mix)].rows(widths, training_set.shares)
    pure = pure._replace(weights=pure.weights * weights[is_pure].sum())
    if library:
        spectra = library.rows(widths, training_set.shares)
        pure = pure.plus(spectra._replace(weights=spectra.weights * np.float32(share)))
    if training_set.quantities:
        return rows._replace(weights=weights), pure
    count = max(POLICY.mixtures, 2 * len(library.labels) if library else 0)
    return rows._replace(weights=weights), mixtures_of(pure, count, training_set.light, rng)


def _read_shards(
    pieces: list[Piece], positions: Sequence[Positions], smoother: Smoother, targets: _Targets
) -> list[Rows]:
    features = measure_pieces(pieces, positions, smoother, smoother.window // 2)
    return _make_shards(replace(targets, rows=targets.rows._replace(features=features)))


def _make_shards(targets: _Targets) -> list[Rows]:
    """A shard is summed in float32, so none is large."""
    rows = targets.copier.with_copies(targets.rows, targets.copied, targets.keys, targets.seed)
    firsts = range(0, len(rows.classes), _SHARD_ROWS)
    return [rows.take(slice(first, first + _SHARD_ROWS)) for first in firsts]
