"""The penalised loss, as a function of one flat vector."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hsiscale.kernels.gradient import Shard, loss_and_gradient
from hsiscale.kernels.layers import Layers, realigned
from hsiscale.kernels.simd import padded
from hsiscale.model.weights import Weights

# The sum of `shard_term` over all the shards.
Likelihood = Callable[[Layers], np.ndarray]


def shard_term(shard: Shard, net: Layers) -> np.ndarray:
    """The gradient, and then the loss."""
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
        self.likelihood, self.activation, self.shaping = likelihood, activation, shaping
        self.shapes = [array.shape for array in start.arrays]
        self.ends = np.cumsum([array.size for array in start.arrays]).tolist()
        # The block of each weight, in the order of `Weights.arrays`.
        self.block = np.repeat(np.arange(len(self.shapes)), np.diff([0, *self.ends]))
        spatial, self.free = np.isin(self.block, (1, 2)), _flat(free.arrays).astype(bool)
        self.origin, self.start = _flat(start.arrays) * spatial, _flat(start.arrays) * ~spatial
        self.scale = np.where(spatial, freedom, 1.0)
        self.decay = decay * self.free * ~np.isin(self.block, (3, 5))
        distance = np.abs(np.arange(start.window) - start.window // 2)[:, None, None]
        self.reach = (distance * ((start.down != 0) | (free.down != 0))).max((0, 1))

    def weights(self, vector: np.ndarray) -> Weights:
        """The weights as the kernels see them."""
        flat = self.origin + self.scale * vector
        bounds = zip([0, *self.ends], self.ends, self.shapes, strict=False)
        arrays = [flat[first:last].reshape(shape) for first, last, shape in bounds]
        if self.shaping is not None:
            arrays[0] = np.tensordot(self.shaping, arrays[0], 1)
        return Weights.from_arrays(arrays)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self.weights(vector)
        total = self.likelihood(weights.layers(self.activation, self.reach))
        gradient = _unpacked(total, weights)
        if self.shaping is not None:
            gradient = replace(
                gradient, spectral=np.tensordot(self.shaping.T, gradient.spectral, 1)
            )
        pressure = self.decay * vector
        loss = float(total[-1]) + 0.5 * float(pressure @ vector)
        return loss, self.scale * _flat(gradient.arrays) + pressure


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays], dtype=float)


def _unpacked(total: np.ndarray, weights: Weights) -> Weights:
    """The kernels' padded gradient, in the shapes of the weights."""
    factors = [*weights.modes, weights.spectral]
    lengths = [len(factor) for factor in factors]
    shapes = [(int(np.prod(lengths)), *weights.spectral.shape[1:])]
    shapes += [array.shape for array in weights.arrays[1:6]]
    arrays, at = [], 0
    for index, shape in enumerate(shapes):
        wide = [*shape[:-1], padded(shape[-1])]
        if index == 4:  # The output layer's rows are units, and so are padded too.
            wide[0] = padded(shape[0])
        size = int(np.prod(wide))
        arrays.append(total[at : at + size].reshape(wide)[tuple(map(slice, shape))])
        at += size
    if weights.modes:  # The chain rule through the Khatri-Rao product.
        tensor, rest = arrays[0].reshape(*lengths, *shapes[0][1:]), [len(lengths), len(lengths) + 1]
        parts = []
        for mode in range(len(factors)):
            others = [x for i, f in enumerate(factors) if i != mode for x in (f, [i, *rest])]
            parts.append(np.einsum(tensor, [*range(len(lengths)), *rest], *others, [mode, *rest]))
        arrays = [parts[-1], *arrays[1:], *parts[:-1]]
    return Weights.from_arrays(arrays)
