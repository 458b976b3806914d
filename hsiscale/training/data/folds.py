"""Folds that hold labels out in whole groups, and spread each class evenly."""

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.errors import LabelError
from hsiscale.labels.table import Labels, Pixels
from hsiscale.training.data.evidence import luck_of
from hsiscale.training.policy import POLICY

NO_FOLD = -1  # For a label that always trains: the only pixel of its class.
_FARTHEST_CUT = 0.25  # From the middle label, as a share of them.


def fold_groups(labels: Labels, patches: np.ndarray) -> np.ndarray:
    """Return a number from 0 for each label, which the labels that must stay in one fold share.

    A group is what the user gave one value of `--group`, or else a patch, such as a polygon. A long
    patch is cut into equal blocks. A class that has only one group is cut into halves, so that it
    still has a say in the choice of settings.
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
    groups = np.unique(np.column_stack(blocks), axis=0, return_inverse=True)[1].ravel()
    groups = 2 * labels.groups_or(groups)
    for code in labels.legend.codes:
        members = np.flatnonzero(labels.codes == code)
        if len(members) > 1 and np.ptp(groups[members]) == 0:
            longer_axis = max(labels.rows[members], labels.cols[members], key=np.ptp)
            in_order = members[np.argsort(longer_axis, kind="stable")]
            groups[in_order[: len(members) // 2]] += 1
    return np.unique(groups, return_inverse=True)[1]


def place_groups(labels: Labels, survey: Pixels | None = None) -> np.ndarray:
    """Group measurements by `--group`, or else by place, since those that lie close are alike.

    A held-out label should lie as far from the others as a usual pixel does (Linnenbrink et al.
    2024). So where labels lie all over the map, which `survey` stands for, the groups get smaller.
    """
    groups, places = np.zeros(len(labels), int), labels.places
    for _ in range(POLICY.halvings):
        groups = _halved(groups, places)
    if survey is not None:
        distances = scipy.spatial.KDTree(places).query(survey.places)[0]
        reach = max(np.median(distances), POLICY.least_reach)
        while (finer := _halved(groups, places)).max() > groups.max():
            if _held_out_distance(finer, places) < reach:
                break
            groups = finer
    groups = labels.groups_or(groups)
    if not groups.any():
        raise LabelError(
            "The labels are all in one group or at one place, so none can test the others. "
            "Give --group a field with more values, or add labels."
        )
    return groups


def _halved(groups: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Cut each group across its longer side, at a gap near the middle."""
    halves = 2 * groups
    for members in [np.flatnonzero(groups == group) for group in np.unique(groups)]:
        along = places[members, np.ptp(places[members], axis=0).argmax()]
        off_middle = np.abs(np.arange(1, len(along)) / len(along) - 0.5)
        gaps = (np.diff(np.sort(along)) - off_middle) * (off_middle < _FARTHEST_CUT)
        if gaps.max(initial=0) > 0:
            halves[members] += along > np.sort(along)[gaps.argmax()]
    return np.unique(halves, return_inverse=True)[1]


def _held_out_distance(groups: np.ndarray, places: np.ndarray) -> float:
    """Return the median distance to another fold's nearest label, if the groups take turns."""
    folds = groups % POLICY.folds
    distances = [
        scipy.spatial.KDTree(places[folds != fold]).query(places[folds == fold])[0]
        for fold in np.unique(folds)
    ]
    return float(np.median(np.concatenate(distances)))


def dealt_folds(labels: Labels, groups: np.ndarray, seed: int) -> np.ndarray:
    """Return each label's fold, numbered from 0, or NO_FOLD. `groups` are from `fold_groups`.

    The groups are dealt class by class. One with several classes goes with the rarest of them.
    """
    classes = labels.classes
    group_counts = count_by_class(groups, labels)
    rarest_first = np.lexsort((classes, group_counts[classes]))
    leaders = rarest_first[np.unique(groups[rarest_first], return_index=True)[1]]
    order = np.lexsort((luck_of(labels[leaders], seed, "folds")[:, 0], classes[leaders]))
    fold_of_group = np.argsort(order) % POLICY.folds

    testable = labels.counts[classes] > 1
    folds = np.full(len(labels), NO_FOLD)
    folds[testable] = np.unique(fold_of_group[groups[testable]], return_inverse=True)[1]
    return folds


def count_by_class(numbers: np.ndarray, labels: Labels) -> np.ndarray:
    """Count the distinct numbers among each class's labels."""
    class_count = len(labels.legend)
    pairs = np.unique(numbers.astype(np.int64) * class_count + labels.classes)
    return np.bincount(pairs % class_count, minlength=class_count)
