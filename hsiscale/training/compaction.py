"""Dropping what a trained network does not use, so that it predicts faster."""

from dataclasses import replace

import numpy as np

from hsiscale.kernels.simd import LANES
from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights, per_step

_IDLE = 1e-3  # A unit this much weaker than the strongest is dropped.
_LOST = 0.1  # The relative change in the units' inputs that fewer components may cause.


def compacted(model: Model, prune: bool) -> Model:
    return _fewer_components(replace(model, weights=_tidied(model.weights, prune)))


def _tidied(weights: Weights, prune: bool) -> Weights:
    """Units in order of reach, so that narrow ones share vectors, less those that decay killed."""
    strength = np.linalg.norm(weights.output, axis=1) * (
        np.linalg.norm(weights.channel_factor, axis=0).sum(0) + np.abs(weights.bias)
    )
    order = np.argsort((weights.down != 0).sum((0, 1)), kind="stable")
    order = order[strength[order] >= _IDLE * strength.max() * prune]
    factors = [array[..., order] for array in (*weights.arrays[:4], *weights.modes)]
    output = [weights.output[order], weights.output_bias]
    return Weights.from_arrays(factors[:4] + output + factors[4:])


def _fewer_components(model: Model) -> Model:
    """Decay leaves the spectral factors close to a small subspace. Keep that, and the guide."""
    weights, depth, steps = model.weights, len(model.weights.spectral), len(model.whitening.mean)
    used = (weights.spectral * np.linalg.norm(weights.output, axis=1)).reshape(depth, -1)
    kept = np.zeros((depth, 0))
    if model.smoothing:  # Each step's guide has the same directions as the first's.
        first = model.guide[:depth]
        kept = np.linalg.qr(first[:, first.any(0)])[0]
    axes, sizes, _ = np.linalg.svd(used - kept @ (kept.T @ used), full_matrices=False)
    for count in range(LANES - kept.shape[1], min(depth - kept.shape[1], len(sizes) + 1), LANES):
        if np.linalg.norm(sizes[count:]) <= _LOST * np.linalg.norm(used):
            span = np.linalg.qr(np.hstack([kept, axes[:, :count]]))[0]
            spectral = np.tensordot(span.T, weights.spectral, 1).astype(np.float32)
            return replace(
                model,
                weights=replace(weights, spectral=spectral),
                whitening=replace(model.whitening, basis=model.whitening.basis @ span),
                guide=per_step(span.T, steps) @ model.guide,
            )
    return model
