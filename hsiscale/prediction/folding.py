"""Folding band matching, scaling, centring and whitening into a network's first product."""

from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.forward import Scores, forward
from hsiscale.kernels.front import Front
from hsiscale.kernels.packed_weights import Layers, pack, realigned
from hsiscale.kernels.raw_pixels import RawPixels
from hsiscale.kernels.simd import LANES, aligned, pad, padded
from hsiscale.model.trained import Model
from hsiscale.model.weights import per_step
from hsiscale.prediction.matching import Match
from hsiscale.scenes.gains import Gains

_ROUNDING = 1e-9


class FoldedNetwork(NamedTuple):
    """A network in the form that the kernels run: `front` comes before the units see a pixel."""

    front: Front
    net: Layers

    def fill(
        self, canvas: Scores, pixels: np.ndarray | RawPixels, nodata: float | None, area: Window
    ) -> None:
        """Run the network on an area of the (bands, y, x) pixels."""
        front = realigned(self.front)._replace(nodata=np.nan if nodata is None else float(nodata))
        forward(pixels, front, realigned(self.net), canvas, area.top, area.left)

    def after(self, gains: Gains) -> "FoldedNetwork":
        """Return the network for pixels that have yet to get these gains."""
        front, net, bands = self.front, self.net, len(gains.gain)

        def scaled(rows: np.ndarray) -> np.ndarray:
            return (rows.reshape(bands, -1) * gains.gain[:, None]).astype(np.float32).ravel()

        front = front._replace(centre=gains.inverse()(front.centre).astype(np.float32))
        if len(front.projection):
            return FoldedNetwork(front._replace(projection=scaled(front.projection)), net)
        front = front._replace(guide=scaled(front.guide))
        return FoldedNetwork(front, net._replace(spectral=scaled(net.spectral)))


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

    terms = rank * padded(units)
    cost_of_one_product = bands * terms
    cost_of_two_products = padded(components) * (bands + terms)
    if cost_of_one_product <= cost_of_two_products:
        spectral = np.tensordot(projection, spectral, 1)
        guide = projection @ model.guide
        first_product = aligned(0)
    else:
        spectral = pad(spectral, padded(components), rank, units)
        # A tidied model's guide reads only its first few components, but for rounding.
        sizes = np.abs(model.guide).max(axis=1, initial=0)
        guide = model.guide[: np.flatnonzero(sizes >= _ROUNDING * sizes.max())[-1] + 1]
        first_product = pad(projection, bands, padded(components)).ravel()
    guide = pad(guide, len(guide), LANES).ravel() if model.smoothing else aligned(0)

    net = pack(
        spectral=spectral,
        down=weights.down,
        across=weights.across,
        bias=bias,
        output=logit_scale * weights.output,
        output_bias=logit_scale * weights.output_bias,
        activation=model.activation,
    )
    front = Front(centre=pad(centre, bands), projection=first_product, guide=guide, nodata=np.nan)
    return FoldedNetwork(front, net)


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
