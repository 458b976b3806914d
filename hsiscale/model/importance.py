"""What a model's weights say about the bands and about the window.

In the sums, b is a band, k a component, q and p units, r and s its terms, i and j a pixel of the
window, and c a class.
"""

import numpy as np

from hsiscale.model.trained import Model


def band_importance(model: Model) -> np.ndarray:
    """(bands in use, classes): the size of the weights from each normalised band to each class.

    For logistic regression this is the paper's measure, the size of the spectral weight, with the
    other factors scaled to length 1. For a network it is how much a class's logit answers to the
    band, if each unit is active half of the time: the square of the units' sum, in which they can
    cancel, plus the sum of their squares.
    """
    weights = model.weights
    spectral = np.tensordot(model.whitening.basis, weights.spectral.astype(float), 1)
    others = (weights.down, weights.across, *weights.modes)
    overlap = np.prod([np.einsum("irq,isp->rqsp", factor, factor) for factor in others], 0)
    contrast = _contrast(model)
    squares = np.einsum("brq,bsq,rqsq->bq", spectral, spectral, overlap) @ contrast**2
    overlap = overlap.reshape(spectral[0].size, -1)
    for index, to_class in enumerate(contrast.T):
        terms = (spectral * to_class).reshape(len(spectral), -1)
        squares[:, index] += (terms @ overlap * terms).sum(axis=1)
    return np.sqrt(np.maximum(squares / 2, 0))


def _contrast(model: Model) -> np.ndarray:
    """(units, classes): how much each unit tells each class from the others."""
    output = model.weights.output
    are_independent = model.kind == "logistic" or model.quantities
    return output if are_independent else output - output.mean(1, keepdims=True)


def distinct_bands(importance: np.ndarray, correlation: np.ndarray, count: int) -> list[int]:
    """The most important bands, each discounted by its likeness to those chosen before it."""
    chosen: list[int] = []
    likeness = np.zeros(len(importance))
    for _ in range(min(count, len(importance))):
        worth = importance * np.sqrt(1 - np.minimum(likeness, 1))
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        likeness = np.maximum(likeness, correlation[chosen[-1]] ** 2)
    return chosen


def spatial_importance(model: Model) -> np.ndarray:
    """(window, window), summing to 1: how much each pixel of the window counts."""
    weights = model.weights
    channels = weights.channel_factor.astype(float)
    spectra = np.einsum("krq,ksq->rsq", channels, channels)
    taps = np.einsum("irq,jrq->ijrq", weights.down, weights.across)
    contrast = _contrast(model) ** 2
    squares = np.einsum("ijrq,ijsq,rsq,qc->ij", taps, taps, spectra, contrast, optimize=True)
    size = np.sqrt(np.maximum(squares, 0))
    return size / (size.sum() or 1)
