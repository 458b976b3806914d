"""Choosing the committee, by validation on the sample's folds.

Every recipe starts with an equal vote. Its vote then falls with its loss on held-out labels, the
faster the more separate polygons or points there are. With a few pure polygons nearly all recipes
score alike and the winner would be luck, so the committee stays diverse; with real evidence it
narrows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.engine.progress import Advance, stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import LANES
from hsiscale.options import Settings
from hsiscale.training.data.class_weights import label_weights
from hsiscale.training.data.copies import Copier, draw_donors
from hsiscale.training.data.sample import Sample
from hsiscale.training.data.training_set import Task, TrainingSet
from hsiscale.training.learners.committee_member import Member
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, Votes, candidates, member_units
from hsiscale.training.validation.scores import brier_score, independent_labels

_RECIPES_A_JOB = 8


@dataclass(frozen=True)
class Choice:
    """`fold_networks` has the committee for each fold, trained without that fold's labels."""

    votes: Votes
    fold_networks: list[GaussianNetwork]


def choose_committee(training_set: TrainingSet) -> Choice:
    sample, settings = training_set.sample, training_set.settings
    recipes = candidates(settings)
    folds = range(sample.fold_count)
    trials = _Trials(sample, training_set.task(recipes), training_set.shares, settings)
    with stage("Choosing settings", len(folds)) as advance:
        votes = trials.run(recipes, folds[: POLICY.screening_folds], advance)
        hopeful = _best(votes, POLICY.most_members)
        votes = trials.run(hopeful, folds[POLICY.screening_folds :], advance)
    best = _best(votes, _most_members(settings, len(training_set.labels)))
    total = sum(votes[recipe] for recipe in best)
    votes = {recipe: votes[recipe] / total for recipe in best}
    fold_networks = [
        merge_networks([trials.networks[recipe, fold] for recipe in votes], list(votes.values()))
        for fold in folds
    ]
    return Choice(votes, fold_networks)


def _best(votes: Votes, most: int) -> list[Recipe]:
    """Return the best recipes first, without those that would hardly be heard."""
    ranked = sorted(votes, key=votes.__getitem__, reverse=True)[:most]
    return [recipe for recipe in ranked if votes[recipe] >= POLICY.hopeless * votes[ranked[0]]]


def _most_members(settings: Settings, label_count: int) -> int:
    """Many labels make each member costly, and leave less for a committee to average out."""
    if settings.kind == "logistic":  # A sum of its weights would no longer be of rank 1.
        return 1
    affordable = (
        0 if settings.trains_spatial_factors else POLICY.labels_in_all_members // label_count
    )
    most = min(max(affordable, POLICY.least_members), POLICY.most_members)
    return most if settings.hidden is None else min(most, max(settings.hidden // LANES, 1))


class _Trials:
    """Networks by recipe and fold, each trained on the other folds."""

    def __init__(self, sample: Sample, task: Task, shares: np.ndarray, settings: Settings) -> None:
        self.networks: dict[tuple[Recipe, int], GaussianNetwork] = {}
        self._task = task
        self._shares = shares
        self._settings = settings
        self._features = sample.features[sample.fitted].with_widths(task.widths)
        self._classes = sample.labels.classes[sample.fitted]
        self._weights = label_weights(self._classes, shares)
        self._folds = sample.folds[sample.fitted]
        self._groups = sample.groups[sample.fitted]
        self._in_polygons = sample.in_polygons[sample.fitted]

    def run(self, recipes: Sequence[Recipe], folds: range, advance: Advance) -> Votes:
        """Fit the recipes for these folds, and return their votes on all the folds so far."""
        batches = [
            recipes[at : at + _RECIPES_A_JOB] for at in range(0, len(recipes), _RECIPES_A_JOB)
        ]
        rows = {fold: self._training_rows(fold) for fold in folds}
        work = [(fold, batch) for fold in folds for batch in batches]
        jobs = (
            Job(_fit_recipes, (rows[fold], tuple(batch), self._task, self._settings))
            for fold, batch in work
        )
        for (fold, batch), networks in zip(work, stream_results(jobs), strict=True):
            for recipe, network in zip(batch, networks, strict=True):
                self.networks[recipe, fold] = network
            if batch is batches[-1]:
                advance()
        return self._votes(recipes, folds_done=folds.stop)

    def _training_rows(self, fold: int) -> Rows:
        rng = np.random.default_rng([self._settings.seed, fold])
        kept = self._folds != fold
        features, classes = self._features[kept], self._classes[kept]
        rows = Rows(features.values, classes, label_weights(classes, self._shares))
        donors = draw_donors(features, rows.weights, len(features), rng)
        return Copier(donors, self._task.light).with_copies(rows, self._in_polygons[kept], rng)

    def _held_out_rows(self, fold: int) -> Rows:
        """Return a fold's labels, with made-up boundaries that show what wide units cost."""
        rng = np.random.default_rng([self._settings.seed, fold, 1])
        held = self._folds == fold
        rows = Rows(self._features[held].values, self._classes[held], self._weights[held])
        donors = draw_donors(self._features, self._weights, len(self._features), rng)
        return Copier(donors).with_copies(rows, self._in_polygons[held], rng)

    def _votes(self, recipes: Sequence[Recipe], folds_done: int) -> Votes:
        """Return each recipe's vote beside the best one's."""
        tested = (self._folds >= 0) & (self._folds < folds_done)
        if not tested.any():
            return dict.fromkeys(recipes, 1.0)
        held_out = [self._held_out_rows(fold) for fold in range(folds_done)]
        by_fold = [replace(self._features, values=rows.features) for rows in held_out]
        classes = np.concatenate([rows.classes for rows in held_out])
        weights = np.concatenate([rows.weights for rows in held_out])
        scores = []
        for recipe in recipes:
            logits = [self.networks[recipe, fold].logits(held) for fold, held in enumerate(by_fold)]
            scores.append(brier_score(np.concatenate(logits), classes, weights))
        evidence = independent_labels(self._groups[tested], self._weights[tested])
        votes = np.exp(-POLICY.trust * evidence * (np.array(scores) - min(scores)))
        return dict(zip(recipes, votes.tolist(), strict=True))


def _fit_recipes(
    rows: Rows, recipes: Sequence[Recipe], task: Task, settings: Settings
) -> list[GaussianNetwork]:
    networks = []
    for recipe in recipes:
        (units,) = member_units([recipe], replace(settings, hidden=None), task.classes)
        units = min(units, settings.hidden or units)
        member = Member(recipe, units, task, recipe.generator(settings.seed))
        networks.append(member.fit_alone(rows, POLICY.iterations // 2))
    return networks
