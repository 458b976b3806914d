"""Making a trained network smaller, so that it predicts faster."""

from dataclasses import replace

import numpy as np

from hsiscale.kernels.simd import LANES
from hsiscale.model.trained import Model
from hsiscale.model.weights import per_step
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.learners.networks import GaussianNetwork
from hsiscale.training.policy import POLICY
from hsiscale.training.recipes import usual_units

_RIDGE = 1e-5  # Keeps the weights of nearly equal units small.


def with_fewer_units(
    network: GaussianNetwork, features: SmoothedPixels, are_logits: bool = True
) -> GaussianNetwork:
    """Return a few of the units, with an output layer refitted to give the same logits.

    A committee's members learn many units that are nearly alike. The logits are matched on the
    given pixels, by least squares.
    """
    hidden = network.hidden(features)
    means = hidden.mean(axis=0)
    hidden -= means
    covariance = (hidden.T @ hidden).astype(float) / len(hidden)
    output = network.weights.output.astype(float)
    # Adding the same to every logit changes nothing, and need not be matched.
    contrast = output - are_logits * output.mean(axis=1, keepdims=True)
    covariance[np.diag_indices_from(covariance)] *= 1 + _RIDGE
    most = max(POLICY.most_compact_units, 2 * usual_units(output.shape[1]))
    if not are_logits:
        most = min(most, POLICY.units_per_quantity * output.shape[1])
    chosen = _forward_selection(covariance, contrast, min(most, len(covariance)))
    if not chosen:  # No unit varies on these pixels.
        return network
    refitted = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen] @ contrast)
    output_bias = network.weights.output_bias + means @ contrast - means[chosen] @ refitted
    smaller = network.with_units(np.array(chosen))
    weights = replace(smaller.weights, output=refitted, output_bias=output_bias)
    return replace(smaller, weights=weights.as_float32())


def _forward_selection(covariance: np.ndarray, output: np.ndarray, most: int) -> list[int]:
    """Choose units one by one, each explaining the most of what is left of the logits.

    This is a pivoted Cholesky factorisation. It stops at a whole number of SIMD vectors.
    """
    with_logits = covariance @ output  # Each unit's covariance with what is left of the logits.
    unexplained = total = float((output * with_logits).sum())
    variances = np.diag(covariance).copy()  # Of each unit, beyond what the chosen ones explain.
    least_variances = _RIDGE * variances + np.finfo(np.float32).tiny
    factor = np.zeros((most, len(covariance)))
    chosen: list[int] = []
    for count in range(most):
        usable = variances > least_variances
        good_enough = count % LANES == 0 and unexplained <= POLICY.logit_error**2 * total
        if good_enough or not usable.any():
            break
        gains = np.where(usable, (with_logits**2).sum(axis=1) / np.where(usable, variances, 1), -1)
        best = int(gains.argmax())
        chosen.append(best)
        deviation = np.sqrt(variances[best])
        factor[count] = (covariance[best] - factor[:count, best] @ factor[:count]) / deviation
        with_logits -= np.outer(factor[count], with_logits[best] / deviation)
        variances -= factor[count] ** 2
        unexplained -= gains[best]
    return chosen


def tidied(model: Model) -> Model:
    """Put the units in order of reach, so that narrow ones share vectors, and drop components."""
    taps_in_use = (model.weights.down != 0).sum(axis=(0, 1))
    weights = model.weights.with_units(np.argsort(taps_in_use, kind="stable"))
    return _with_fewer_components(replace(model, weights=weights))


def _with_fewer_components(model: Model) -> Model:
    """Decay leaves the spectral factors close to a small subspace. Keep that, and the guide."""
    weights = model.weights
    depth = len(weights.spectral)
    used = (weights.spectral * np.linalg.norm(weights.output, axis=1)).reshape(depth, -1)
    for_guide = np.zeros((depth, 0))
    if model.smoothing:
        first_step = model.guide[:depth]  # Each step's guide has the same directions.
        for_guide = np.linalg.qr(first_step[:, first_step.any(axis=0)]).Q
    axes, sizes, _ = np.linalg.svd(used - for_guide @ (for_guide.T @ used), full_matrices=False)
    guides = for_guide.shape[1]
    for count in range(LANES - guides, min(depth - guides, len(sizes) + 1), LANES):
        if np.linalg.norm(sizes[count:]) <= POLICY.input_error * np.linalg.norm(used):
            span = np.linalg.qr(np.hstack([for_guide, axes[:, :count]])).Q
            spectral = np.tensordot(span.T, weights.spectral, 1).astype(np.float32)
            return replace(
                model,
                weights=replace(weights, spectral=spectral),
                whitening=replace(model.whitening, basis=model.whitening.basis @ span),
                guide=per_step(span.T, model.whitening.steps) @ model.guide,
            )
    return model
