"""Splitting labels into parts, by the shapes that they were drawn in."""

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.labels.table import Labels
from hsiscale.training.data.evidence import patches

_LEAST_BLOCKS = 16
_LEAST_KEPT = 0.7  # Of the other labels, after those near the held-out ones have gone.
_BLOCK_DRAWS = 8
_PATCH_CHOICES = 32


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
