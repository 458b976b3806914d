"""The paper's definition, on explicit patches, with TensorLy's algebra."""

import numpy as np
import tensorly

from hsiscale.model.weights import Weights

ACTIVATIONS = {
    "identity": lambda z: z,
    "relu": lambda z: np.maximum(z, 0),
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
}


def random_weights(rng, depth, window, units, classes, rank=1, modes=()):
    def factor(length):
        return rng.normal(size=(length, rank, units)) / np.sqrt(length)

    dense = rng.normal(size=units), rng.normal(size=(units, classes)), rng.normal(size=classes)
    return Weights(factor(depth), factor(window), factor(window), *dense, tuple(map(factor, modes)))


def patch(pixels, row, col, window):
    """(window, window, bands). Outwards from the centre, a missing pixel repeats the last one."""

    def walk(line, centre):
        places = {0: centre}
        for step in (-1, 1):
            for distance in range(1, window // 2 + 1):
                at = centre + step * distance
                usable = 0 <= at < len(line) and line[at]
                places[step * distance] = at if usable else places[step * (distance - 1)]
        return [places[offset] for offset in sorted(places)]

    valid = np.isfinite(pixels).all(0)
    columns = [pixels[:, walk(valid[:, x], row), x].T for x in walk(valid[row], col)]
    return np.stack(columns, 1)


def logits(weights, activation, pixels, rows, cols):
    """pixels: (bands at all steps, y, x), with NaN for nodata."""
    factors = [weights.down, weights.across, *weights.modes, weights.spectral]
    tensors = [
        tensorly.cp_to_tensor((None, [factor[:, :, unit] for factor in factors]))
        for unit in range(len(weights.bias))
    ]
    patches = [patch(pixels, y, x, weights.window) for y, x in zip(rows, cols, strict=True)]
    inner = np.reshape(patches, (len(rows), -1)) @ np.reshape(tensors, (len(tensors), -1)).T
    return ACTIVATIONS[activation](inner + weights.bias) @ weights.output + weights.output_bias
