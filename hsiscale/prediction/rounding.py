"""Rounding the first product's weights for pixels of 16-bit integers, where no one could see it."""

import threading
from typing import NamedTuple

import numpy as np

from hsiscale.kernels.front import Front
from hsiscale.kernels.integer_product import (
    MOST_BLOCK_WEIGHT,
    MOST_WEIGHT,
    IntegerWeights,
    integers_are_fast,
)
from hsiscale.kernels.packed_weights import Layers
from hsiscale.kernels.pairs import SIGNED_SHIFT, range_table, span_of
from hsiscale.kernels.simd import pad
from hsiscale.model.trained import Model
from hsiscale.prediction.matching import Match

_LEAST_BANDS = 32  # With fewer, the first product is a small part of the work.
_LEAST_BLOCK = 16  # Pairs of bands. Shorter blocks spend more on their floats than integers gain.
_MOST_GAIN_OF_BLOCKS = 2  # How many times smaller the shortest blocks can make the error.
_RANGE_DEVIATIONS = 32  # A stretched band still takes values this far from its mean.
_MOST_ERROR = 2e-3  # In a probability.
_DEVIATIONS = 6  # The worst pixel's error, in standard deviations over the training scene.
_SOFTMAX_SLOPE = 0.25  # The most that a probability moves with the difference of two logits.
_PRIOR_POWER = 3  # Smoothing as a prior multiplies three probabilities together.
_FLOAT_ERROR = 30  # In steps: what float32 may lose of a block's sum, which stays under 2 ** 31.
_OWN_NOISE = 1e-4  # Of each band's variance, so that chance likenesses are not relied on.
_SHARE_UNSTRETCHED = 0.2  # Of the bands.
_TINY = 1e-30  # Keeps weights of 0 out of divisors.
_FILL = 0.97  # Of the limits on the weights. The rest is room for the rounding to move them.
# The mean, and the mean square, of each activation's slope at a pixel.
_SLOPES = {"identity": (1.0, 1.0), "relu": (0.5, 0.5), "sigmoid": (0.15, 0.03)}


class RoundedWeights(NamedTuple):
    """The same weights, with the offsets for each type of pixel."""

    signed: IntegerWeights
    unsigned: IntegerWeights


class _Bands(NamedTuple):
    """The scene's bands in the model's order, and their covariance in the scene's own values."""

    order: np.ndarray
    covariance: np.ndarray


# The scenes of a batch all ask for the same weights.
_latest: dict[tuple[str, bytes, bytes], RoundedWeights | None] = {}
_lock = threading.Lock()


def round_weights(
    model: Model, match: Match | None, front: Front, net: Layers
) -> RoundedWeights | None:
    """Return the weights with the longest blocks that are exact enough, or None to use floats.

    The choice looks at no pixel, so it is the same for any chunks.
    """
    has_projection = bool(len(front.projection))
    guides_need_floats = bool(len(front.guide)) and not has_projection
    if guides_need_floats or not integers_are_fast():
        return None
    flat = front.projection if has_projection else net.spectral
    key = model.id, front.centre.tobytes(), flat.tobytes()
    with _lock:
        if key not in _latest:
            _latest.clear()
            bands = _scene_bands(model, match)
            exact = flat.reshape(len(front.centre), -1).astype(float)
            if bands is None:
                _latest[key] = None
            else:
                _latest[key] = _search(model, bands, exact[bands.order], front, net)
        return _latest[key]


def _search(
    model: Model, bands: _Bands, exact: np.ndarray, front: Front, net: Layers
) -> RoundedWeights | None:
    """Try the bands as they are, then stretched, then in ever shorter blocks."""
    pairs = (len(exact) + 1) // 2
    stretches = _multipliers(exact, bands.covariance)
    attempts = [(np.ones_like(stretches), 1)]
    attempts += [(stretches, blocks) for blocks in range(1, pairs // _LEAST_BLOCK + 1)]
    for multipliers, blocks in attempts:
        block = -(-pairs // blocks)
        weights = exact / multipliers[:, None]
        covariance = bands.covariance * np.outer(multipliers, multipliers)
        steps = _steps(weights, block)
        rounded = _rounded(weights / steps, covariance)
        difference = rounded * steps - weights
        variances = (difference * (covariance @ difference)).sum(axis=0)
        variances += blocks * (_FLOAT_ERROR * steps) ** 2 * exact.any(axis=0)
        error = _probability_error(model, net, variances, bool(len(front.projection)))
        if error <= _MOST_ERROR and _share_of_limits(rounded, block).max() <= 1:
            in_scene = np.argsort(bands.order)
            return _packed(rounded[in_scene], steps, multipliers[in_scene], front.centre, block)
        if multipliers is stretches and error > _MOST_GAIN_OF_BLOCKS * _MOST_ERROR:
            break
    return None


def _multipliers(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return how far to stretch each band, so that large weights leave room for the small ones.

    The error grows with sum(weight / m) × norm(noise × m), which is least when m goes with the cube
    root of weight / noise². The fifth of the bands that need it least are left as they are.
    """
    sizes = np.abs(weights)
    shares = (sizes / np.maximum(sizes.sum(axis=0), _TINY)).mean(axis=1)
    ideal = np.cbrt(shares * np.diag(np.linalg.inv(covariance))) + _TINY
    most = MOST_WEIGHT // (_RANGE_DEVIATIONS * np.maximum(np.sqrt(np.diag(covariance)), 1))
    return np.clip(
        np.rint(ideal / np.quantile(ideal, _SHARE_UNSTRETCHED)), 1, np.maximum(most, 1)
    ).astype(int)


def _scene_bands(model: Model, match: Match | None) -> _Bands | None:
    """Return None unless there are many bands, and they are the model's own at one scale."""
    whitening = model.whitening
    count = len(whitening.spread)
    matrix = np.eye(count) if match is None else match.matrix
    gains = matrix[matrix != 0]
    are_the_models = matrix.shape == (count, count) and len(gains) == count and np.ptp(gains) == 0
    if count < _LEAST_BANDS or whitening.steps > 1 or not are_the_models:
        return None
    spread = whitening.spread / gains[0]
    correlation = whitening.correlation + _OWN_NOISE * np.eye(count)
    return _Bands(np.abs(matrix).argmax(axis=0), correlation * np.outer(spread, spread))


def _steps(exact: np.ndarray, block: int) -> np.ndarray:
    """Return what a weight of 1 stands for in each column: as little as the limits allow."""
    steps = _share_of_limits(exact, block) / _FILL
    return np.where(steps > 0, steps, 1).astype(np.float32).astype(float)  # As the kernel has them.


def _share_of_limits(weights: np.ndarray, block: int) -> np.ndarray:
    """Return how near each column comes to overflow, whichever of its bands share a block."""
    largest = np.sort(np.abs(weights), axis=0)[-2 * block :]
    return np.maximum(largest.sum(axis=0) / MOST_BLOCK_WEIGHT, largest[-1] / MOST_WEIGHT)


def _rounded(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Round (bands, width) weights, so that their products with likely spectra change least.

    This is Babai's rounding. Each band makes up for the errors of those before it, as far as it
    varies with them, so that only what is a band's own, such as noise, meets its error.
    """
    order = np.argsort(np.diag(covariance), kind="stable")
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)]).T
    exact = weights[order]
    errors = np.zeros_like(exact)
    for band in reversed(range(len(exact))):
        wanted = exact[band] - factor[band] @ errors / factor[band, band]
        errors[band] = np.rint(wanted) - exact[band]
    return np.rint(exact + errors)[np.argsort(order)]


def _probability_error(
    model: Model, net: Layers, variances: np.ndarray, has_projection: bool
) -> float:
    """Return the error to expect at the worst pixel, given that of each column of the product."""
    units = len(net.bias)
    classes = len(model.legend)
    to_terms = net.spectral.reshape(-1, net.terms) if has_projection else np.eye(net.terms)
    down, across = (factor.reshape(net.window, -1) for factor in (net.down, net.across))
    to_terms = to_terms * _filter_gain(down) * _filter_gain(across)
    to_units = to_terms.reshape(len(variances), -1, units).sum(axis=1) * np.sqrt(variances)[:, None]
    output = net.output.reshape(units, -1)[:, :classes].astype(float)
    output -= output.mean(axis=1, keepdims=True)  # What moves all logits moves no probability.

    mean_slope, mean_square = _SLOPES[model.activation]
    shared = mean_slope**2 * ((to_units @ output) ** 2).sum(axis=0)
    by_chance = (mean_square - mean_slope**2) * (to_units**2).sum(axis=0) @ output**2
    between_logits = np.sqrt(2 * (shared + by_chance).max())
    # Without smoothing, the output layer holds the temperature already.
    sharpness = 1 / model.temperature if model.smoothing else 1
    if model.smoothing_as_prior:
        sharpness *= _PRIOR_POWER
    return float(_DEVIATIONS * _SOFTMAX_SLOPE * sharpness * between_logits)


def _filter_gain(taps: np.ndarray) -> np.ndarray:
    """Return the more of what a filter passes of an even error, and of an independent one."""
    return np.asarray(np.maximum(np.abs(taps.sum(axis=0)), np.linalg.norm(taps, axis=0)))


def _packed(
    rounded: np.ndarray, steps: np.ndarray, multipliers: np.ndarray, centre: np.ndarray, block: int
) -> RoundedWeights:
    bands, width = rounded.shape
    halves = np.zeros((bands + bands % 2, width), np.int16)
    halves[:bands] = rounded
    in_pairs = np.ascontiguousarray(halves.reshape(-1, 2, width).transpose(0, 2, 1))
    words = in_pairs.view(np.float32).ravel()

    def for_type(limits: np.iinfo) -> IntegerWeights:
        spans = span_of(multipliers)
        lows = np.clip(np.rint(centre).astype(int) - spans // 2, limits.min, limits.max - spans)
        mapped_centre = (centre.astype(float) - lows) * multipliers - SIGNED_SHIFT
        return IntegerWeights(
            words=pad(words, len(words)),
            steps=pad(steps, width),
            offsets=pad(-mapped_centre @ rounded * steps, width),
            ranges=range_table(lows, multipliers),
            block=block,
        )

    return RoundedWeights(for_type(np.iinfo(np.int16)), for_type(np.iinfo(np.uint16)))
