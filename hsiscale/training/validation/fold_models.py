"""A model for each fold, and what each says of the labels that it never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights
from hsiscale.prediction.points import predicted_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.training.data.folds import NO_FOLD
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
            [held_out] = self.averaged(smoothing, sharpnesses=[False])
            return held_out
        sample = self.training_set.sample  # No pixel need be read again.
        held_out = np.full((len(sample.labels), len(sample.labels.legend)), np.nan, np.float32)
        for fold, network in enumerate(self.networks):
            held = sample.folds == fold
            held_out[held] = softmax(network.logits(sample.features[held]))
        return held_out

    def averaged(self, radius: int, sharpnesses: Sequence[bool]) -> np.ndarray:
        """Return those probabilities after each of these smoothings, reading the scene once."""
        sample = self.training_set.sample
        shape = len(sharpnesses), len(sample.labels), len(sample.labels.legend)
        held_out = np.full(shape, np.nan, np.float32)
        ways, tested = np.nonzero(np.broadcast_to(sample.folds != NO_FOLD, shape[:2]))
        if len(tested):
            predictors = [
                make_predictor(smoothed(self.training_set.model(weights), radius, sharp))
                for sharp in sharpnesses
                for weights in self.weights
            ]
            own = ways * len(self.weights) + sample.folds[tested]
            held_out[ways, tested] = predicted_at(
                self.training_set.scene, sample.labels[tested], predictors, own
            )
        return held_out
