"""The shapes that labels were drawn in, the evidence that each holds, and samples that keep it.

The pixels of a polygon are nearly alike, so two hundred of them say far less than two hundred
points do. Every step of training weighs the labels by their evidence.

Each label also has random numbers of its own, which depend only on where it lies. So an edit leaves
the other labels' luck as it was, and a small edit makes a small change to the map.
"""

import zlib
from dataclasses import replace

import numpy as np

from hsiscale.labels.table import NO_FEATURE, Labels, Pixels
from hsiscale.labels.thinning import draws_at
from hsiscale.training.policy import POLICY

NO_NEIGHBOUR = -1


def luck_of(pixels: Pixels, seed: int, purpose: str, count: int = 1) -> np.ndarray:
    """Return (pixels, count) numbers between 0 and 1, which differ from purpose to purpose."""
    first_turn = zlib.crc32(f"{purpose} {seed}".encode())
    return draws_at(pixels.rows[:, None], pixels.cols[:, None], first_turn + np.arange(count))


def pixel_weight(sizes: np.ndarray | int) -> np.ndarray:
    """Return the evidence in one pixel of a shape that has so many."""
    return np.asarray((1 + (sizes - 1) / POLICY.alike_pixels) / sizes, np.float32)


def weighed(labels: Labels) -> Labels:
    """Return the labels with their weights.

    Shapes that touch are part of a whole map, in which the classes have their true shares. So they
    pool their evidence, and share it by area.
    """
    if not len(labels) or labels.quantities is not None:  # Each value was measured by itself.
        return labels
    cells, cell_of_label = _in_cells(labels)
    shapes = drawn_shapes(cells)[cell_of_label]
    pools = patches(replace(cells, codes=np.zeros_like(cells.codes)))[cell_of_label]
    alone = pixel_weight(np.maximum(np.bincount(shapes), 1))[shapes]
    pooled = np.bincount(pools, alone) / np.bincount(pools)
    return replace(labels, weights=pooled.astype(np.float32)[pools])


def _in_cells(labels: Labels) -> tuple[Labels, np.ndarray]:
    """Return a label for each cell of a lattice, which is coarse only if there are very many."""
    side = 1
    while len(np.unique(labels.keys(side))) > POLICY.many_labels:
        side *= 4
    keys = labels.keys(side)
    distinct, firsts = np.unique(keys, return_index=True)
    cells = labels[firsts]
    cells = replace(cells, rows=cells.rows // side, cols=cells.cols // side)
    return cells, np.searchsorted(distinct, keys)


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


def neighbours(labels: Labels, down: int, across: int) -> np.ndarray:
    """Return the index of the label of the same class that lies this far off, or NO_NEIGHBOUR."""
    keys = labels.keys()
    order = np.argsort(keys)
    wanted = Pixels(labels.rows + down, labels.cols + across).keys()
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    is_there = (keys[found] == wanted) & (labels.codes[found] == labels.codes)
    return np.where(is_there, found, NO_NEIGHBOUR)


def patches(labels: Labels) -> np.ndarray:
    """Return a number for each set of touching pixels of one class, such as a polygon's."""
    ends = np.array([neighbours(labels, *step) for step in ((0, 1), (1, -1), (1, 0), (1, 1))])
    _, starts = np.nonzero(ends != NO_NEIGHBOUR)
    ends = ends[ends != NO_NEIGHBOUR]
    # Loading SciPy's graphs would add a tenth to a usual job. Each patch goes by its first label.
    firsts = np.arange(len(labels))
    while (apart := firsts[starts] != firsts[ends]).any():
        starts, ends = starts[apart], ends[apart]
        lower, higher = np.sort([firsts[starts], firsts[ends]], axis=0)
        np.minimum.at(firsts, higher, lower)
        while (firsts[firsts] != firsts).any():
            firsts = firsts[firsts]
    return np.unique(firsts, return_inverse=True)[1]


def thinned(labels: Labels, rng: np.random.Generator) -> Labels:
    """Return about `POLICY.many_labels` of them at most, in whole squares and of every class."""
    most = POLICY.many_labels
    if len(labels) <= most:
        return labels
    keys = labels.keys(POLICY.longest_group)
    squares = np.unique(keys)
    kept = [rng.choice(squares, max(len(squares) * most // len(labels), 1), replace=False)]
    for code in np.unique(labels.codes):
        kept.append(keys[rng.choice(np.flatnonzero(labels.codes == code), 2)])
    return labels[np.isin(keys, np.concatenate(kept))]


def stratified(labels: Labels, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of about `most` labels, and weights with which they stand for them all.

    Chances follow the evidence, and rare classes keep up to 20 each. This is priority sampling
    (Duffield et al., 2007).
    """
    weights = labels.evidence.copy()
    priorities = weights / luck_of(labels, seed, "sample")[:, 0]
    chosen = np.zeros(len(labels), bool)
    shares = labels.class_evidence / max(weights.sum(), 1)
    for index, share in enumerate(shares):
        members = np.flatnonzero(labels.classes == index)
        members = members[np.argsort(-priorities[members])]
        count = max(int(most * share), POLICY.least_of_a_class)
        if len(labels) <= most or len(members) <= count:
            chosen[members] = True
        else:
            chosen[members[:count]] = True
            weights[members] = np.maximum(weights[members], priorities[members[count]])
    return np.flatnonzero(chosen), weights[chosen]
