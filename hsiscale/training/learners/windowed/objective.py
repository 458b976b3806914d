"""The penalised loss, as a function of one flat vector."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hsiscale.kernels.gradient import Shard, loss_and_gradient
from hsiscale.kernels.packed_weights import Layers, realigned
from hsiscale.kernels.simd import padded
from hsiscale.model.weights import Weights, khatri_rao_gradients

# The sum of `shard_term` over all the shards.
Likelihood = Callable[[Layers], np.ndarray]


def shard_term(shard: Shard, net: Layers) -> np.ndarray:
    """Return one shard's gradient, with its loss as the last element."""
    loss, gradient = loss_and_gradient(shard, realigned(net))
    return np.append(gradient, np.float32(loss))


class Objective:
    """Log loss + decay / 2 × |vector|², biases aside. Only weights marked in `free` move.

    The vector holds the spectral factor before `shaping`, and the spatial factors as their drift
    from `start` in units of `freedom`. So decay pulls those towards where they started.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: Weights,
        free: Weights,
        activation: str,
        decay: float,
        freedom: float = 1.0,
        shaping: np.ndarray | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.activation = activation
        self.shaping = shaping
        self.names = Weights.array_names(len(start.modes))
        self._shapes = [array.shape for array in start.arrays]
        self._sizes = [array.size for array in start.arrays]
        self.free = _flattened(free).astype(bool)
        spatial = self.part_of("down", "across")
        self.start = _flattened(start) * ~spatial
        self._origin = _flattened(start) * spatial
        self._scale = np.where(spatial, freedom, 1.0)
        self._decay = decay * self.free * ~self.part_of("bias", "output_bias")
        distance = np.abs(np.arange(start.window) - start.window // 2)[:, None, None]
        self._reach = (distance * ((start.down != 0) | (free.down != 0))).max(axis=(0, 1))

    def part_of(self, *names: str) -> np.ndarray:
        """Mark the elements of the vector that belong to these arrays."""
        return np.repeat([name in names for name in self.names], self._sizes)

    def weights(self, vector: np.ndarray) -> Weights:
        """Return the weights as the kernels see them."""
        parts = np.split(self._origin + self._scale * vector, np.cumsum(self._sizes)[:-1])
        weights = Weights.from_arrays(list(map(np.reshape, parts, self._shapes)))
        if self.shaping is None:
            return weights
        return replace(weights, spectral=np.tensordot(self.shaping, weights.spectral, 1))

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss and its gradient."""
        weights = self.weights(vector)
        total = self.likelihood(weights.layers(self.activation, self._reach))
        gradient = _unpadded(total, weights)
        if self.shaping is not None:
            spectral = np.tensordot(self.shaping.T, gradient.spectral, 1)
            gradient = replace(gradient, spectral=spectral)
        decay_gradient = self._decay * vector
        loss = float(total[-1]) + 0.5 * float(decay_gradient @ vector)
        return loss, self._scale * _flattened(gradient) + decay_gradient


def _flattened(weights: Weights) -> np.ndarray:
    return np.concatenate([array.ravel() for array in weights.arrays], dtype=float)


def _unpadded(total: np.ndarray, weights: Weights) -> Weights:
    """Return the kernels' padded gradient in the shapes of the weights."""
    taken = 0

    def take(shape: tuple[int, ...], padded_axes: int = 1) -> np.ndarray:
        nonlocal taken
        stored_shape = (*shape[:-padded_axes], *map(padded, shape[-padded_axes:]))
        stored = total[taken : taken + int(np.prod(stored_shape))].reshape(stored_shape)
        taken += stored.size
        return stored[tuple(map(slice, shape))]

    channels = take(weights.channel_factor.shape)
    *modes, spectral = khatri_rao_gradients([*weights.modes, weights.spectral], channels)
    return Weights(
        spectral=spectral,
        down=take(weights.down.shape),
        across=take(weights.across.shape),
        bias=take(weights.bias.shape),
        output=take(weights.output.shape, padded_axes=2),
        output_bias=take(weights.output_bias.shape),
        modes=tuple(modes),
    )
