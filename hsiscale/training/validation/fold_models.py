"""A model for each fold, and what each says of the labels that it never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights
from hsiscale.prediction.points import PROBABILITIES, Predict, predicted_at
from hsiscale.prediction.predictor import make_predictor, smooth_both_ways
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.sample import Sample
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import GaussianNetwork, softmax
from hsiscale.training.policy import POLICY


def smoothed(model: Model, radius: int, sharp: bool) -> Model:
    guide = model.guide * POLICY.edge_sharpness if sharp else model.guide
    return replace(model, smoothing=radius, sharp_smoothing=sharp, guide=guide)


@dataclass(frozen=True)
class FoldModels:
    """`networks` has the same weights as functions of smoothed pixels, where there are such."""

    training_set: TrainingSet
    weights: Sequence[Weights]
    networks: Sequence[GaussianNetwork] = ()

    def probabilities(self, smoothing: int) -> np.ndarray:
        """Return (labels, classes) for the sample, with NaN for a label that is in no fold."""
        if smoothing or not self.networks:
            return self._predicted(smoothing, PROBABILITIES, layers=1)
        return softmax(self.outputs(self.training_set.sample))  # No pixel need be read again.

    def outputs(self, sample: Sample) -> np.ndarray:
        """Return the `networks`' (labels, outputs), with NaN for a label that is in no fold."""
        held_out = np.full((len(sample.labels), len(sample.labels.legend)), np.nan, np.float32)
        for fold, network in enumerate(self.networks):
            held = sample.folds == fold
            held_out[held] = network.logits(sample.features[held])
        return held_out

    def smoothed_both_ways(self, radius: int) -> tuple[np.ndarray, np.ndarray]:
        """Return those probabilities after the plain smoothing, and after the sharp one."""
        both_ways = partial(smooth_both_ways, edge_sharpness=POLICY.edge_sharpness)
        plain, sharp = np.hsplit(self._predicted(radius, both_ways, layers=2), 2)
        return plain, sharp

    def _predicted(self, radius: int, predict: Predict, layers: int) -> np.ndarray:
        sample = self.training_set.sample
        shape = len(sample.labels), layers * len(sample.labels.legend)
        held_out = np.full(shape, np.nan, np.float32)
        tested = np.flatnonzero(sample.folds != NO_FOLD)
        if len(tested):
            predictors = [
                make_predictor(smoothed(self.training_set.model(weights), radius, sharp=False))
                for weights in self.weights
            ]
            held_out[tested] = predicted_at(
                self.training_set.scene,
                sample.labels[tested],
                predictors,
                sample.folds[tested],
                predict,
            )
        return held_out
