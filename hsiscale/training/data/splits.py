"""Splitting labels into parts, by the shapes that they were drawn in."""

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.labels.table import NO_FEATURE, Labels, Pixels
from hsiscale.training.policy import POLICY

NO_NEIGHBOUR = -1
_LEAST_BLOCKS = 16
_LEAST_KEPT = 0.7  # Of the other labels, after those near the held-out ones have gone.
_BLOCK_DRAWS = 8
_PATCH_CHOICES = 32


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
    links = starts, ends[ends != NO_NEIGHBOUR]
    graph = scipy.sparse.coo_array((np.ones(len(starts), bool), links), (len(labels), len(labels)))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def hold_out(labels: Labels, share: float, gap: int, rng: np.random.Generator) -> np.ndarray:
    """Mark about this share of the labels, in whole patches or else in whole blocks.

    Patches serve if most of the other labels lie at least `gap` pixels from them.
    """
    held = _whole_patches(labels, share, rng)
    if held.any() and apart(labels, held, gap).sum() >= _LEAST_KEPT * (~held).sum():
        return held
    return _whole_blocks(labels, share, gap, rng)


def with_every_class_to_train(labels: Labels, held: np.ndarray, gap: int) -> np.ndarray:
    """Hold out fewer labels, so that each class has some that are `gap` away from all those held.

    A class that has none keeps the patch for which the fewest held-out labels must go.
    """
    groups, held = patches(labels), held.copy()
    for code in np.unique(labels.codes):
        of_class = labels.codes == code
        if held.any() and not (of_class & apart(labels, held, gap)).any():
            choices = (
                held & apart(labels, groups == group, gap)
                for group in np.unique(groups[of_class])[:_PATCH_CHOICES]
            )
            held = max(choices, key=np.count_nonzero)
    return held


def _whole_patches(labels: Labels, share: float, rng: np.random.Generator) -> np.ndarray:
    """Mark the share of each class's patches, but at least one, and never all."""
    groups = patches(labels)
    patch_codes = np.zeros(groups.max() + 1, int)
    patch_codes[groups] = labels.codes
    chosen = np.zeros(len(patch_codes), bool)
    for code in np.unique(patch_codes):
        of_class = rng.permutation(np.flatnonzero(patch_codes == code))
        count = min(max(round(share * len(of_class)), 1), len(of_class) - 1)
        chosen[of_class[:count]] = True
    return chosen[groups]


def _whole_blocks(labels: Labels, share: float, gap: int, rng: np.random.Generator) -> np.ndarray:
    """Mark the best of a few draws of blocks: first by classes on both sides, then by its size."""
    side = int(max(np.ptp(labels.rows), np.ptp(labels.cols))) + 1
    while side > 4 and len(np.unique(labels.keys(side))) < _LEAST_BLOCKS:
        side = side * 9 // 10
    blocks = np.unique(labels.keys(side), return_inverse=True)[1]
    count = int(blocks.max()) + 1

    def merit(held: np.ndarray) -> tuple[int, float]:
        shared = np.intersect1d(labels.codes[held], labels.codes[apart(labels, held, gap)])
        return len(shared), -abs(held.mean() - share)

    wanted = max(round(share * count), 1)
    return max(((rng.permutation(count) < wanted)[blocks] for _ in range(_BLOCK_DRAWS)), key=merit)


def apart(labels: Labels, held: np.ndarray, gap: int) -> np.ndarray:
    """Mark the other labels that are at least `gap` rows or columns from every held-out one."""
    places = labels.places
    tree = scipy.spatial.KDTree(places[held])
    distances, _ = tree.query(places[~held], p=np.inf, distance_upper_bound=gap)
    far_enough = ~held
    far_enough[~held] = distances >= gap
    return far_enough


def at_random(labels: Labels, per_class: int, rng: np.random.Generator) -> np.ndarray:
    """Mark so many pixels of each class, or half of a class with no more, as the paper does."""
    chosen = np.zeros(len(labels), bool)
    for code in np.unique(labels.codes):
        members = np.flatnonzero(labels.codes == code)
        count = per_class if len(members) > per_class else max(len(members) // 2, 1)
        chosen[rng.choice(members, count, replace=False)] = True
    return chosen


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


def stratified(labels: Labels, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return the indices of about `most` labels, in which rare classes keep up to 20 each."""
    chosen = [np.zeros(0, int)]
    for code in np.unique(labels.codes):
        members = np.flatnonzero(labels.codes == code)
        count = min(max(len(members) * most // len(labels), POLICY.least_of_a_class), len(members))
        chosen.append(rng.choice(members, count, replace=False))
    return np.sort(np.concatenate(chosen))
