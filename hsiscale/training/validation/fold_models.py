"""A model for each fold, and what each says of the labels that it never saw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.model.weights import Weights
from hsiscale.prediction.points import predicted_at
from hsiscale.prediction.predictor import make_predictor
from hsiscale.training.data.folds import NO_FOLD
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.networks import GaussianNetwork, softmax


@dataclass(frozen=True)
class FoldModels:
    """`networks` has the same weights as functions of smoothed pixels, where there are such."""

    training_set: TrainingSet
    weights: Sequence[Weights]
    networks: Sequence[GaussianNetwork] = ()

    def probabilities(self, smoothing: int) -> np.ndarray:
        """Return (labels, classes) for the sample, with NaN for a label that is in no fold."""
        sample = self.training_set.sample
        held_out = np.full((len(sample.labels), len(sample.labels.legend)), np.nan, np.float32)
        tested = sample.folds != NO_FOLD
        if self.networks and not smoothing:  # No pixel need be read again.
            for fold, network in enumerate(self.networks):
                held = sample.folds == fold
                held_out[held] = softmax(network.logits(sample.features[held]))
        elif tested.any():
            models = (
                replace(self.training_set.model(w), smoothing=smoothing) for w in self.weights
            )
            predictors = [make_predictor(model, floats_only=True) for model in models]
            held_out[tested] = predicted_at(
                self.training_set.scene, sample.labels[tested], predictors, sample.folds[tested]
            )
        return held_out
