"""Leaning towards the classes that fill the scene.

People label every class about equally, whatever its area, so a network expects too much of the
rare ones. One step of expectation-maximisation (Saerens et al., 2002) corrects that. Running it to
convergence can wipe a class off the map, so it is one step, and half of that.
"""

from dataclasses import replace

import numpy as np

from hsiscale.training.networks import GaussianNetwork

_STEP = 0.5
_LARGEST_RATIO = 20  # Between a class's share of the scene and its share of the loss.


def prior_shift(scene_shares: np.ndarray, loss_shares: np.ndarray) -> np.ndarray:
    """Return what to add to each class's logit."""
    ratios = np.clip(scene_shares / loss_shares, 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    return (_STEP * np.log(ratios)).astype(np.float32)


def shifted(network: GaussianNetwork, shift: np.ndarray) -> GaussianNetwork:
    weights = replace(network.weights, output_bias=network.weights.output_bias + shift)
    return replace(network, weights=weights)
