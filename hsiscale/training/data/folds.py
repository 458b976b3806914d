"""Folds that hold labels out at the distances at which the map's pixels lie from the labels.

This follows k-fold nearest neighbour distance matching (Linnenbrink et al., 2024). It differs in
two ways: only large polygons are split between folds, and every class stays in each fold's
training.
"""

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.labels.table import Labels
from hsiscale.training.policy import POLICY

NO_FOLD = -1  # For a label that always trains: the only pixel of its class.
_QUANTILES = np.linspace(0.025, 0.975, 20)


def fold_groups(labels: Labels, patches: np.ndarray) -> np.ndarray:
    """Return a number from 0 for each label, which the labels that must stay in one fold share.

    A group is a patch, such as a polygon. A long patch is cut into equal blocks, and a class that
    has only one group is cut into halves, so that each can test the other.
    """
    patches = np.unique(patches, return_inverse=True)[1]
    blocks = [patches]
    for positions in (labels.rows, labels.cols):
        first = np.full(patches.max() + 1, np.iinfo(np.int64).max)
        last = np.zeros(patches.max() + 1, np.int64)
        np.minimum.at(first, patches, positions)
        np.maximum.at(last, patches, positions)
        lengths = (last - first + 1)[patches]
        block_counts = -(-lengths // POLICY.longest_group)
        blocks.append((positions - first[patches]) * block_counts // lengths)
    groups = 2 * np.unique(np.column_stack(blocks), axis=0, return_inverse=True)[1].ravel()
    for code in labels.legend.codes:
        members = np.flatnonzero(labels.codes == code)
        if len(members) > 1 and np.ptp(groups[members]) == 0:
            longer_axis = max(labels.rows[members], labels.cols[members], key=np.ptp)
            in_order = members[np.argsort(longer_axis, kind="stable")]
            groups[in_order[: len(members) // 2]] += 1
    return np.unique(groups, return_inverse=True)[1]


def matched_folds(
    labels: Labels, groups: np.ndarray, map_places: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return each label's fold, numbered from 0, or NO_FOLD.

    Args:
        groups: From `fold_groups`.
        map_places: (pixels, 2), the rows and columns of a sample of the map's unlabelled pixels.
    """
    places = labels.places.astype(float)
    sizes = np.bincount(groups)
    centres = np.column_stack([np.bincount(groups, axis) / sizes for axis in places.T])
    group_classes = np.zeros(len(sizes), int)
    group_classes[groups] = labels.classes

    candidates = [dealt_by_class(group_classes, rng)]
    if len(map_places) and len(sizes) > POLICY.folds:
        cluster_counts = np.geomspace(POLICY.folds, len(sizes), POLICY.clusterings, endpoint=False)
        candidates += [
            _dealt_by_cluster(centres, group_classes, count, rng)
            for count in np.unique(cluster_counts.astype(int))
        ]
        wanted = _quantiles(scipy.spatial.KDTree(places).query(map_places)[0])
        queries = rng.permutation(len(labels))[: POLICY.most_fitted]
        # Wasserstein's distance between two distributions is the mean gap between their quantiles.
        candidates.sort(
            key=lambda folds: np.abs(
                _quantiles(_held_out_distances(places, folds[groups], queries)) - wanted
            ).mean()
        )
    testable = labels.counts[labels.classes] > 1
    folds = np.full(len(labels), NO_FOLD)
    folds[testable] = np.unique(candidates[0][groups][testable], return_inverse=True)[1]
    return folds


def _held_out_distances(places: np.ndarray, folds: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Return the distance from each of the queried labels to the nearest one in another fold."""
    distances = np.zeros(len(queries))
    for fold in np.unique(folds[queries]):
        asked = folds[queries] == fold
        tree = scipy.spatial.KDTree(places[folds != fold], balanced_tree=False)
        distances[asked] = tree.query(places[queries[asked]])[0]
    return distances


def _quantiles(distances: np.ndarray) -> np.ndarray:
    return np.quantile(distances, _QUANTILES)


def dealt_by_class(group_classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each group a fold at random, spreading each class evenly. Distances are the shortest."""
    order = np.lexsort((rng.random(len(group_classes)), group_classes))
    folds = np.empty(len(order), int)
    folds[order] = np.arange(len(order)) % POLICY.folds
    return folds


def _dealt_by_cluster(
    centres: np.ndarray, group_classes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Give each of `count` clusters of groups a fold. Fewer clusters make longer distances."""
    seeds = centres[rng.choice(len(centres), count, replace=False)]
    for _ in range(5):  # Steps of k-means, which need not converge.
        clusters = scipy.spatial.KDTree(seeds).query(centres)[1]
        clusters = np.unique(clusters, return_inverse=True)[1]
        sums = [np.bincount(clusters, axis) for axis in centres.T]
        seeds = np.column_stack(sums) / np.bincount(clusters)[:, None]
    # Dealing in order along the longest axis puts neighbouring clusters into different folds.
    longest_axis = np.linalg.eigh(np.cov(centres.T))[1][:, -1]
    ranks = np.argsort(np.argsort(seeds @ longest_axis, kind="stable"))
    return _with_classes_spread(ranks[clusters] % POLICY.folds, group_classes)


def _with_classes_spread(folds: np.ndarray, group_classes: np.ndarray) -> np.ndarray:
    """Move groups on to the next fold wherever one fold has over half of a class's groups."""
    for class_index in np.unique(group_classes):
        members = np.flatnonzero(group_classes == class_index)
        most = (len(members) + 1) // 2
        fullest = np.bincount(folds[members]).argmax()
        surplus = members[folds[members] == fullest][most:]
        folds[surplus] = (fullest + 1) % POLICY.folds
    return folds
