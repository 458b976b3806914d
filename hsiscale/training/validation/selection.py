"""Choosing the committee, by validation on the sample's folds.

Every recipe starts with an equal vote. Its vote then falls with its loss on held-out labels, the
faster the more separate polygons or points there are. With a few pure polygons nearly all recipes
score alike and the winner would be luck, so the committee stays diverse; with real evidence it
narrows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import LANES
from hsiscale.options import Settings
from hsiscale.training.data.class_weights import label_weights
from hsiscale.training.data.copies import Copier, draw_donors
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.training_set import Task, TrainingSet
from hsiscale.training.learners.committee_member import Member
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, Votes, candidates, member_units
from hsiscale.training.validation.scores import brier_score, independent_labels

_Networks = dict[Recipe, GaussianNetwork]


@dataclass(frozen=True)
class Choice:
    """`fold_networks` has the committee for each fold, trained without that fold's labels."""

    votes: Votes
    fold_networks: list[GaussianNetwork]


def choose_committee(training_set: TrainingSet) -> Choice:
    settings = training_set.settings
    recipes = candidates(settings)
    task = training_set.task(recipes)
    trials = _Trials(training_set, task)
    jobs = (
        Job(_fit_recipes, (trials.training_rows(fold), tuple(recipes), task, settings))
        for fold in trials.folds
    )
    by_fold: list[_Networks] = []
    with stage("Choosing settings", len(trials.folds)) as advance:
        for networks in stream_results(jobs):
            by_fold.append(networks)
            advance()

    votes = trials.votes(recipes, by_fold)
    ranked = sorted(recipes, key=votes.__getitem__, reverse=True)
    best = ranked[: _most_members(settings, len(training_set.labels))]
    total = sum(votes[recipe] for recipe in best)
    votes = {recipe: votes[recipe] / total for recipe in best}
    fold_networks = [
        merge_networks([networks[recipe] for recipe in votes], list(votes.values()))
        for networks in by_fold
    ]
    return Choice(votes, fold_networks)


def _most_members(settings: Settings, label_count: int) -> int:
    """Many labels make each member costly, and leave less for a committee to average out."""
    if settings.kind == "logistic":  # A sum of its weights would no longer be of rank 1.
        return 1
    affordable = (
        0 if settings.trains_spatial_factors else POLICY.labels_in_all_members // label_count
    )
    most = max(affordable, POLICY.least_members)
    return most if settings.hidden is None else min(most, max(settings.hidden // LANES, 1))


class _Trials:
    """The rows on which each fold's networks train, and those that judge them."""

    def __init__(self, training_set: TrainingSet, task: Task) -> None:
        self.folds = range(training_set.sample.fold_count)
        self._sample = training_set.sample[training_set.sample.fitted]
        self._features = self._sample.features.with_widths(task.widths)
        self._classes = self._sample.labels.classes
        self._shares = training_set.shares
        self._weights = label_weights(self._classes, self._shares)
        self._light = task.light
        self._seed = training_set.settings.seed

    def training_rows(self, fold: int) -> Rows:
        rng = np.random.default_rng([self._seed, fold])
        kept = self._sample.folds != fold
        features, classes = self._features[kept], self._classes[kept]
        rows = Rows(features.values, classes, label_weights(classes, self._shares))
        donors = draw_donors(features, rows.weights, rng)
        return Copier(donors, self._light).with_copies(rows, self._sample.in_polygons[kept], rng)

    def _held_out_rows(self, fold: int) -> Rows:
        """Return a fold's labels, with made-up boundaries that show what wide units cost."""
        rng = np.random.default_rng([self._seed, fold, 1])
        held = self._sample.folds == fold
        rows = Rows(self._features[held].values, self._classes[held], self._weights[held])
        donors = draw_donors(self._features, self._weights, rng)
        return Copier(donors).with_copies(rows, self._sample.in_polygons[held], rng)

    def votes(self, recipes: Sequence[Recipe], by_fold: Sequence[_Networks]) -> Votes:
        """Return each recipe's vote beside the best one's."""
        tested = self._sample.folds != NO_FOLD
        if not tested.any():
            return dict.fromkeys(recipes, 1.0)
        held_out = [self._held_out_rows(fold) for fold in self.folds]
        classes = np.concatenate([rows.classes for rows in held_out])
        weights = np.concatenate([rows.weights for rows in held_out])
        scores = []
        for recipe in recipes:
            logits = [
                networks[recipe].logits(replace(self._features, values=rows.features))
                for networks, rows in zip(by_fold, held_out, strict=True)
            ]
            scores.append(brier_score(np.concatenate(logits), classes, weights))
        evidence = independent_labels(self._sample.groups[tested], self._weights[tested])
        votes = np.exp(-POLICY.trust * evidence * (np.array(scores) - min(scores)))
        return dict(zip(recipes, votes.tolist(), strict=True))


def _fit_recipes(
    rows: Rows, recipes: Sequence[Recipe], task: Task, settings: Settings
) -> _Networks:
    networks = {}
    for recipe in recipes:
        (units,) = member_units([recipe], replace(settings, hidden=None), task.classes)
        units = min(units, settings.hidden or units)
        member = Member(recipe, units, task, recipe.generator(settings.seed))
        networks[recipe] = member.fit_alone(rows, POLICY.iterations // 2)
    return networks
