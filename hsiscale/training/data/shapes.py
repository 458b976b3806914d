"""Which labels were drawn as polygons, and which as scattered points."""

import numpy as np

from hsiscale.labels.pixels import NO_FEATURE, Labels
from hsiscale.training.data.splits import NO_NEIGHBOUR, neighbours, patches
from hsiscale.training.policy import POLICY


def in_polygons(labels: Labels) -> np.ndarray:
    """Mark the labels that lie in a solid square of 2 × 2 labels of their class.

    Polygons give such squares. Scattered points hardly ever do, even where they touch, and they
    need no made-up boundaries, since they fall near real ones.
    """
    square = [
        np.arange(len(labels)),
        *(neighbours(labels, *step) for step in ((0, 1), (1, 0), (1, 1))),
    ]
    corners = np.array(square)
    marked = np.zeros(len(labels), bool)
    marked[corners[:, (corners != NO_NEIGHBOUR).all(axis=0)]] = True
    return marked


def drawn_shapes(labels: Labels) -> np.ndarray:
    """Return a number for each label, which the pixels of one polygon or line share.

    Touching pixels of a class count as one shape. The exception is scattered points that touch by
    chance: the map's pixels lie just as close to them, so they must be tested that close.
    """
    numbers = patches(labels)
    sizes = np.bincount(numbers)
    solid = in_polygons(labels)
    if labels.features is not None:
        from_features = labels.features != NO_FEATURE
        feature_sizes = np.bincount(labels.features[from_features])
        solid[from_features] = feature_sizes[labels.features[from_features]] > 1
    is_shape = 2 * np.bincount(numbers, solid) > sizes
    is_scattered = (sizes[numbers] == 1).mean() > POLICY.lone_share
    if not is_scattered:
        return numbers
    return np.where(is_shape[numbers], numbers, len(sizes) + np.arange(len(labels)))
