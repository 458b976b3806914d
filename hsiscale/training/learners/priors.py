"""Leaning towards the classes that fill the scene.

People label every class about equally, whatever its area, so a network expects too much of the
rare ones. One step of expectation-maximisation (Saerens et al., 2002) corrects that. Running it to
convergence can wipe a class off the map, so it is one step, and only part of that.
"""

from dataclasses import replace

import numpy as np

from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.policy import POLICY


def prior_shift(scene_shares: np.ndarray, loss_shares: np.ndarray) -> np.ndarray:
    """Return what to add to each class's logit."""
    ratios = np.clip(
        scene_shares / loss_shares, 1 / POLICY.largest_prior_ratio, POLICY.largest_prior_ratio
    )
    return (POLICY.prior_step * np.log(ratios)).astype(np.float32)


def shifted(network: GaussianNetwork, shift: np.ndarray) -> GaussianNetwork:
    weights = replace(network.weights, output_bias=network.weights.output_bias + shift)
    return replace(network, weights=weights)
