"""Folding band matching, scaling, centring and whitening into a network's first product."""

from typing import NamedTuple, TypeAlias

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.forward import GUIDES, Scores, forward
from hsiscale.kernels.front import Front, project
from hsiscale.kernels.packed_weights import Layers, pack, realigned, skipping_filters
from hsiscale.kernels.raw_pixels import RawPixels, flattened
from hsiscale.kernels.simd import aligned, pad, padded
from hsiscale.model.trained import Model
from hsiscale.model.weights import per_step
from hsiscale.prediction.matching import Match
from hsiscale.scenes import buffers
from hsiscale.scenes.gains import Gains

_CLEAR = 0.01  # Beside the guide's largest direction. Less would magnify its rounding errors.
_COST_OF_KEEPING = 8  # Writing a feature to memory and reading it back, in multiplications.


class Features(NamedTuple):
    """Pixels that have been through a network's front. values: (y, x, features)"""

    values: np.ndarray


NetworkInput: TypeAlias = np.ndarray | RawPixels | Features  # An array is (bands, y, x).


class FoldedNetwork(NamedTuple):
    """A network in the form that the kernels run; see `project` and `forward`."""

    front: Front
    net: Layers

    def features(self, raw: RawPixels, window: Window, frame: Window) -> np.ndarray:
        """Return (y, x, features) for the frame, in which only the pixels' window is filled."""
        out = buffers.empty((*frame.shape, self.front.features), np.dtype(np.float32))
        project(raw, realigned(self.front), out, window.top - frame.top, window.left - frame.left)
        return out

    def fill(
        self, canvas: Scores, pixels: NetworkInput, nodata: float | None, area: Window
    ) -> None:
        """Run the network on an area of the pixels."""
        net = realigned(self.net)
        if isinstance(pixels, Features):
            forward(pixels.values, net, canvas, area.top, area.left)
            return
        raw = flattened(pixels, nodata) if isinstance(pixels, np.ndarray) else pixels
        whole = Window(0, len(raw.rows), 0, len(raw.columns))
        used = area.grown(net.window // 2) & whole
        features = aligned(0, 0, 0)
        if used.size:
            rows, columns = raw.rows[used.top : used.bottom], raw.columns[used.left : used.right]
            features = self.features(raw._replace(rows=rows, columns=columns), used, used)
        forward(features, net, canvas, area.top - used.top, area.left - used.left)

    def after(self, gains: Gains) -> "FoldedNetwork":
        """Return the network for pixels that have yet to get these gains."""
        centre = gains.inverse()(self.front.centre).astype(np.float32)
        projection = self.front.projection.reshape(len(centre), -1) * gains.gain[:, None]
        return self._replace(front=Front(centre, projection.astype(np.float32).ravel()))


class _InputLayer(NamedTuple):
    """The linear steps that take a spectrum, as the scene stores it, to whitened components."""

    centre: np.ndarray  # (bands,), subtracted first
    projection: np.ndarray  # (bands, components)
    bias: np.ndarray  # (units,)


def fold_network(model: Model, match: Match | None, logit_scale: float = 1.0) -> FoldedNetwork:
    """Fold the model for a scene. Without a match, that has the training scene's bands."""
    weights = model.weights
    spectral = weights.channel_factor.astype(float)
    centre, projection, bias = _input_layer(model, match, spectral)
    bands, components = projection.shape
    _, rank, units = spectral.shape

    guide = pad(model.guide, components, GUIDES) if model.smoothing else np.zeros((components, 0))
    guide_lanes, terms = padded(guide.shape[1]), rank * padded(units)
    cost_of_a_feature = bands + _COST_OF_KEEPING
    cost_of_two_products = cost_of_a_feature * padded(components) + components * terms
    if cost_of_a_feature * (guide_lanes + terms) < cost_of_two_products:
        to_terms = pad(spectral, components, rank, padded(units)).reshape(components, terms)
        basis, spectral = np.hstack([pad(guide, components, guide_lanes), to_terms]), spectral[:0]
    else:
        basis = _beginning_with(guide)
        spectral = np.tensordot(np.linalg.pinv(basis), spectral, 1)
    projection = projection @ basis

    net = pack(
        spectral=spectral,
        down=weights.down,
        across=weights.across,
        bias=bias,
        output=logit_scale * weights.output,
        output_bias=logit_scale * weights.output_bias,
        activation=model.activation,
    )
    front = Front(pad(centre, bands), pad(projection, bands, padded(projection.shape[1])).ravel())
    return FoldedNetwork(front, skipping_filters(net))


def _beginning_with(guide: np.ndarray) -> np.ndarray:
    """Return the guide's columns, and then the directions that they do not clearly span."""
    axes, sizes, _ = np.linalg.svd(guide.astype(float))
    return np.hstack([guide, axes[:, np.count_nonzero(sizes > _CLEAR * sizes.max(initial=0)) :]])


def _input_layer(model: Model, match: Match | None, spectral: np.ndarray) -> _InputLayer:
    """Return the model's centring, whitening and bias, restated for the matched scene's bands."""
    weights = model.weights
    mean = model.whitening.mean.ravel()
    projection = model.whitening.projection
    if match is None:
        return _InputLayer(mean, projection, weights.bias)
    steps = len(model.whitening.mean)
    matrix = per_step(match.matrix, steps)
    wanted = mean - np.tile(match.offset, steps)
    centre = _nearest_centre(np.delete(matrix, match.lacking, 1), np.delete(wanted, match.lacking))
    # What centring cannot remove is the same at every tap, so the bias takes it.
    remainder = np.tensordot((centre @ matrix - wanted) @ projection, spectral, 1)
    over_window = remainder * weights.down.sum(axis=0) * weights.across.sum(axis=0)
    return _InputLayer(centre, matrix @ projection, weights.bias + over_window.sum(axis=0))


def _nearest_centre(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return values of the scene's bands for which values @ matrix comes close to `wanted`."""
    totals = matrix.sum(axis=0)
    totals[totals == 0] = 1  # No band gives this value, so it is all left to the bias.
    return (matrix @ (wanted / totals) / matrix.sum(axis=1)).astype(np.float32)
