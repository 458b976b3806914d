"""Choosing the committee, by validation on the sample's folds.

Every recipe starts with an equal vote. Its vote then falls with its loss on held-out labels, the
faster the more separate polygons or points there are. With a few pure polygons nearly all recipes
score alike and the winner would be luck, so the committee stays diverse; with real evidence it
narrows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hsiscale.engine.progress import stage
from hsiscale.engine.scheduling import Job, stream_results
from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import LANES
from hsiscale.options import Settings
from hsiscale.training.data.copies import Copier, draw_donors
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.mixtures import hold_mixtures, mixtures_of, with_mixture_keys
from hsiscale.training.data.sample import Sample
from hsiscale.training.data.training_set import Task, TrainingSet
from hsiscale.training.learners.committee_member import CommitteeMember
from hsiscale.training.learners.networks import GaussianNetwork, merge_networks
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import Recipe, Votes, member_units
from hsiscale.training.validation.scores import independent_labels

_Networks = dict[Recipe, GaussianNetwork]


@dataclass(frozen=True)
class Choice:
    """`fold_networks` has the committee for each fold, trained without that fold's labels."""

    votes: Votes
    fold_networks: list[GaussianNetwork]


def choose_committee(training_set: TrainingSet) -> Choice:
    settings = training_set.settings
    recipes = training_set.recipes
    task = training_set.task(recipes)
    trials = _Trials(training_set, task)
    iterations = training_set.rules.trial_iterations
    by_fold: list[_Networks] = []
    with stage("Choosing settings", len(trials.folds)) as advance:
        for folds in (trials.folds[: POLICY.first_folds], trials.folds[POLICY.first_folds :]):
            how = tuple(recipes), task, settings, iterations
            jobs = (Job(_fit_recipes, (trials.training_rows(fold), *how)) for fold in folds)
            for networks in stream_results(jobs):
                by_fold.append(networks)
                advance()
            votes = trials.votes(recipes, by_fold)
            recipes = [recipe for recipe in recipes if not votes[recipe] < POLICY.hopeless_vote]

    heard = (recipe for recipe in recipes if not votes[recipe] < POLICY.least_vote)
    ranked = sorted(heard, key=votes.__getitem__, reverse=True)
    library = training_set.library.labels if training_set.library else ()
    further = POLICY.mixtures if training_set.examples.to_mix.any() else len(library)
    best = ranked[: _most_members(settings, len(training_set.labels) + further)]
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
        self._examples = training_set.examples
        self._has_real_mixtures = hold_mixtures(training_set.labels)
        self._shares = training_set.shares
        self._rows = self._examples.rows(task.widths, self._shares)
        self._task = task
        self._light = training_set.light
        self._settings = training_set.settings
        self._rules = training_set.rules
        self.folds = range(self._examples.fold_count)

    def training_rows(self, fold: int) -> Rows:
        rng = np.random.default_rng([self._settings.seed, fold])
        kept = self._examples[np.flatnonzero(self._examples.folds != fold)]
        rows = kept.rows(self._task.widths, self._shares)
        copier = Copier(draw_donors(rows, self._task.widths), kept.copied_share, self._task.light)
        return self._made_up(rows, kept, kept.to_mix, POLICY.most_fitted, copier, rng)

    def _held_out_rows(self, fold: int) -> Rows:
        """Return a fold's labels, with made-up boundaries that show what wide units cost."""
        rng = np.random.default_rng([self._settings.seed, fold, 1])
        held = np.flatnonzero(self._examples.folds == fold)
        held_examples = self._examples[held]
        copier = Copier(draw_donors(self._rows, self._task.widths), held_examples.copied_share)
        to_mix = held_examples.to_mix & (not self._has_real_mixtures)
        count = POLICY.most_fitted // len(self.folds)
        return self._made_up(self._rows.take(held), held_examples, to_mix, count, copier, rng)

    def _made_up(
        self,
        rows: Rows,
        labels: Sample,
        to_mix: np.ndarray,
        count: int,
        copier: Copier,
        rng: np.random.Generator,
    ) -> Rows:
        """Return the rows with their copies, and so many mixtures if any are to be mixed."""
        halved = rows._replace(weights=np.where(to_mix & ~labels.in_library, 0.5, 1) * rows.weights)
        mixtures = mixtures_of(halved.take(to_mix), count, self._light, rng)
        kept = ~(labels.in_library & labels.to_mix)
        rows = halved.take(kept).plus(mixtures)
        in_polygons = np.append(labels.in_polygons[kept], mixtures.classes < 0)
        keys = with_mixture_keys(labels.labels[kept], mixtures)
        rows = rows._replace(weights=rows.weights.astype("f4"))
        return copier.with_copies(rows, in_polygons, keys, self._settings.seed)

    def votes(self, recipes: Sequence[Recipe], by_fold: Sequence[_Networks]) -> Votes:
        """Return each recipe's vote beside the best one's, if the other folds go like these."""
        tested = self._examples.folds != NO_FOLD
        if not tested.any():
            return dict.fromkeys(recipes, 1.0)
        held_out = [self._held_out_rows(fold) for fold in range(len(by_fold))]
        all_held_out = reduce(Rows.plus, held_out)
        losses = []
        for recipe in recipes:
            logits = [
                networks[recipe].logits(SmoothedPixels(rows.features, self._task.widths))
                for networks, rows in zip(by_fold, held_out, strict=True)
            ]
            losses.append(self._rules.loss(np.concatenate(logits), all_held_out))
        groups = np.arange(len(tested)) if self._task.is_regression else self._examples.groups
        evidence = independent_labels(groups[tested], self._rows.weights[tested])
        if self._examples.to_mix[tested].any() and not self._has_real_mixtures:
            evidence = min(evidence, POLICY.synthetic_evidence)
        votes = np.exp(-self._rules.trust(evidence) * (np.array(losses) - min(losses)))
        return dict(zip(recipes, votes.tolist(), strict=True))


def _fit_recipes(
    rows: Rows, recipes: Sequence[Recipe], task: Task, settings: Settings, iterations: int
) -> _Networks:
    networks = {}
    for recipe in recipes:
        (units,) = member_units([recipe], replace(settings, hidden=None), task.classes)
        units = min(units, settings.hidden or units)
        member = CommitteeMember(recipe, units, task, recipe.generator(settings.seed))
        networks[recipe] = member.fit_alone(rows, iterations)
    return networks
