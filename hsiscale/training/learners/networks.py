"""A network with Gaussian spatial factors, as a function of smoothed pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.model.weights import Weights, gaussian, gaussian_window, merge
from hsiscale.training.data.features import SmoothedPixels


@dataclass(frozen=True)
class GaussianNetwork:
    """`weights` has rank 1 and a window of one pixel, and `widths` has each unit's σ."""

    weights: Weights
    widths: np.ndarray
    activation: str

    def hidden(self, features: SmoothedPixels) -> np.ndarray:
        """Return (pixels, units), the outputs of the hidden units."""
        spectral = self.weights.channel_factor[:, 0]
        sums = np.empty((len(features), len(self.widths)), np.float32)
        for width in np.unique(self.widths):
            of_width = self.widths == width
            sums[:, of_width] = features.at_width(width) @ spectral[:, of_width]
        sums += self.weights.bias
        return np.maximum(sums, 0, out=sums) if self.activation == "relu" else sums

    def logits(self, features: SmoothedPixels) -> np.ndarray:
        return self.hidden(features) @ self.weights.output + self.weights.output_bias

    def with_units(self, chosen: np.ndarray) -> "GaussianNetwork":
        return replace(self, weights=self.weights.with_units(chosen), widths=self.widths[chosen])

    def with_spatial_factors(self, window: int | None) -> Weights:
        """Return the same function of pixels that are not smoothed. By default it reaches 2σ."""
        window = window or gaussian_window(self.widths.max())
        widths, width_of_unit = np.unique(self.widths, return_inverse=True)
        taps = np.stack([gaussian(width, window) for width in widths], axis=1)[
            :, None, width_of_unit
        ]
        return replace(self.weights, down=taps, across=taps).as_float32()


def merge_networks(networks: Sequence[GaussianNetwork], votes: Sequence[float]) -> GaussianNetwork:
    """Return one wider network, whose logits are the weighted mean of theirs."""
    return GaussianNetwork(
        weights=merge([network.weights for network in networks], votes).as_float32(),
        widths=np.concatenate([network.widths for network in networks]),
        activation=networks[0].activation,
    )


def softmax(logits: np.ndarray, axis: int = -1) -> np.ndarray:
    powers = np.exp(logits - logits.max(axis=axis, keepdims=True))
    return np.asarray(powers / powers.sum(axis=axis, keepdims=True))
