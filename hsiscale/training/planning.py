"""Everything that is settled before the weights are fitted."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.labels.pixels import Labels
from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights, merge
from hsiscale.prediction.points import probabilities_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.scenes.scene import Scene
from hsiscale.training.calibration import fit_temperature
from hsiscale.training.recipes import Recipe
from hsiscale.training.screening import class_shares, label_weights
from hsiscale.training.selection import (
    Sample,
    Trial,
    candidates,
    draw_sample,
    held_out_loss,
    rank_recipes,
)
from hsiscale.training.settings import Settings
from hsiscale.training.whitening import Space

_MEMBERS, _LEAST_UNITS = 3, 16
_SMOOTHING, _WIDE = 6, 1.5


@dataclass(frozen=True)
class Plan:
    """One network is trained for each recipe, and they are merged into one."""

    settings: Settings
    bands: tuple[int, ...]
    space: Space
    recipes: tuple[Recipe, ...]
    smoothing: int
    temperature: float = 1.0

    @property
    def window(self) -> int:
        return self.settings.window or max(recipe.window for recipe in self.recipes)

    def model(self, scene: Scene, labels: Labels, weights: Weights) -> Model:
        return Model(
            kind=self.settings.kind,
            activation=self.settings.activation,
            weights=Weights.from_arrays([array.astype(np.float32) for array in weights.arrays]),
            whitening=self.space.whitening,
            guide=self.space.guide,
            bands=scene.bands,
            used=self.bands,
            modes=tuple(name for name, _ in scene.modes),
            legend=labels.legend,
            smoothing=self.smoothing,
            temperature=self.temperature,
        )

    def __str__(self) -> str:
        smoothing = f"smoothing radius {self.smoothing}" if self.smoothing else "no smoothing"
        recipes = " | ".join(map(str, self.recipes))
        return f"window {self.window}, {smoothing}; {recipes}"


def make_plan(
    scene: Scene, labels: Labels, bands: tuple[int, ...], space: Space, settings: Settings
) -> Plan:
    if settings.preset == "paper":
        width = math.inf if settings.width is None else settings.width
        recipe = Recipe(settings.whitening or "none", (width,), settings.decay or 0.0)
        return Plan(settings, bands, space, (recipe,), settings.smoothing or 0)
    recipes, shares = candidates(settings), class_shares(labels.counts, settings.class_weight)
    sample = draw_sample(scene, labels, shares, bands, space, recipes, settings)
    modes = tuple(size for _, size in scene.modes)
    ranked = rank_recipes(sample, space, recipes, settings, modes)
    members = (settings.hidden or 999) // _LEAST_UNITS if settings.kind == "fnn" else 1
    best = ranked[: min(max(members, 1), _MEMBERS)]
    plan = Plan(
        settings, bands, space, tuple(trial.recipe for trial in best), settings.smoothing or 0
    )
    return _finished(scene, plan, sample, best, labels.counts)


def _finished(
    scene: Scene, plan: Plan, sample: Sample, trials: list[Trial], counts: np.ndarray
) -> Plan:
    """Smoothing and temperature, from each fold's networks merged as the model will be."""
    held, which = sample.labels[sample.folds >= 0], sample.folds[sample.folds >= 0]
    if not len(held):
        return plan
    merged = [merge(nets) for nets in zip(*(trial.networks for trial in trials), strict=True)]

    def tested(candidate: Plan) -> tuple[float, Plan, np.ndarray]:
        predictors = [make_predictor(candidate.model(scene, held, weights)) for weights in merged]
        chances = probabilities_at("Calibrating", scene, held, predictors, which)
        logits = np.log(np.maximum(chances, 1e-30))
        return held_out_loss(logits, held.classes, sample.shares), candidate, chances

    best = tested(plan)
    if plan.settings.smoothing is None:
        smoothed = tested(replace(plan, smoothing=_SMOOTHING))
        # Where wide units won, the classes form fields, and smoothing gets the benefit of doubt.
        wide = np.median([min(recipe.widths) for recipe in plan.recipes]) >= _WIDE
        best = smoothed if (smoothed[0] - best[0]) * len(held) < (3 if wide else -1) else best
    weights = label_weights(held.classes, counts / counts.sum())
    return replace(best[1], temperature=fit_temperature(best[2], held.classes, weights))
