"""Splitting labels in groups, because neighbouring pixels give each other away."""

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial

from hsiscale.labels.pixels import Labels

_LEAST_BLOCKS = 16


def patches(labels: Labels) -> np.ndarray:
    """A number for each set of touching pixels of one class, such as a polygon's."""
    keys = labels.keys()
    order = np.argsort(keys)
    keys, codes, links = keys[order], labels.codes[order], []
    for step in (1, (1 << 31) - 1, 1 << 31, (1 << 31) + 1):
        other = np.minimum(np.searchsorted(keys, keys + step), len(keys) - 1)
        linked = np.flatnonzero((keys[other] == keys + step) & (codes[other] == codes))
        links.append([order[linked], order[other[linked]]])
    ends = np.concatenate(links, 1)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (len(keys),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def folds(labels: Labels, groups: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each label's fold. Groups stay whole, unless a class has just one, which is cut in slices.

    A class of a single pixel is in no fold (-1), and always trains.
    """
    assigned, totals = np.full(len(labels), -1), np.zeros(count)
    for code in np.unique(labels.codes):
        members = np.flatnonzero(labels.codes == code)
        own = np.unique(groups[members], return_inverse=True)[1]
        if len(members) == 1:
            continue
        if own.max() == 0:
            along = max(labels.rows[members], labels.cols[members], key=np.ptp)
            own[np.argsort(along, kind="stable")] = np.arange(len(members)) * count // len(members)
        sizes, loads = np.bincount(own), np.zeros(count)
        shuffled, fold_of = rng.permutation(len(sizes)), np.zeros(len(sizes), int)
        for group in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
            fold_of[group] = fold = np.lexsort((totals, loads))[0]
            loads[fold] += sizes[group]
            totals[fold] += sizes[group]
        assigned[members] = fold_of[own]
    return assigned


def hold_out(
    labels: Labels, share: float, gap: int, rng: np.random.Generator, turns: int = 1
) -> tuple[np.ndarray, np.ndarray, str]:
    """Which labels to hold out, each label's group, and what the groups are. The groups will be
    tested in so many `turns`.

    Whole patches are held out where the rest can keep `gap` pixels away. Where labels lie too
    densely for that, whole blocks are.
    """
    groups = patches(labels)
    sizes = np.bincount(groups)
    code_of = np.zeros(len(sizes), int)
    code_of[groups] = labels.codes
    chosen = np.zeros(len(sizes), bool)
    for code in np.unique(code_of):
        own = rng.permutation(np.flatnonzero(code_of == code))
        chosen[own[: min(max(round(share * len(own)), 1), len(own) - 1)]] = True
    held = chosen[groups]
    first = in_turns(held, groups, turns)[0]
    if first.any() and apart(labels, first, gap).sum() >= 0.7 * (~first).sum():
        return held, groups, "polygons or points"
    side = int(max(np.ptp(labels.rows), np.ptp(labels.cols))) + 1
    while side > 4 and len(np.unique(labels.keys(side))) < _LEAST_BLOCKS:
        side = side * 9 // 10
    groups = np.unique(labels.keys(side), return_inverse=True)[1]
    count = int(groups.max()) + 1

    def merit(held: np.ndarray) -> tuple[int, float]:
        shared = np.intersect1d(labels.codes[held], labels.codes[apart(labels, held, gap)])
        return len(shared), -abs(held.mean() - share)

    draws = [(rng.permutation(count) < max(round(share * count), 1))[groups] for _ in range(8)]
    return max(draws, key=merit), groups, f"blocks of {side} pixels"


def in_turns(held: np.ndarray, groups: np.ndarray, turns: int) -> list[np.ndarray]:
    """The held-out labels in up to so many parts. Groups with near numbers lie near."""
    numbers = np.unique(groups[held])
    parts = np.array_split(numbers, min(turns, max(len(numbers), 1)))
    return [np.isin(groups, part) for part in parts]


def apart(labels: Labels, held: np.ndarray, gap: int) -> np.ndarray:
    """The other labels that are at least `gap` rows or columns from every held-out one."""
    places, free = np.column_stack([labels.rows, labels.cols]), ~held
    tree = scipy.spatial.KDTree(places[held])
    distances = tree.query(places[free], p=np.inf, distance_upper_bound=gap)[0]
    free[free] = distances >= gap
    return free


def at_random(labels: Labels, per_class: int, rng: np.random.Generator) -> np.ndarray:
    """The paper's protocol: so many pixels of each class, or half of a class with no more."""
    chosen = np.zeros(len(labels), bool)
    for code in np.unique(labels.codes):
        members = np.flatnonzero(labels.codes == code)
        count = per_class if len(members) > per_class else len(members) // 2
        chosen[rng.choice(members, count, replace=False)] = True
    return chosen


def thinned(labels: Labels, most: int, side: int, rng: np.random.Generator) -> Labels:
    """About `most` labels in whole squares, with some of every class."""
    if len(labels) <= most:
        return labels
    keys = labels.keys(side)
    squares = np.unique(keys)
    kept = [rng.choice(squares, max(len(squares) * most // len(labels), 1), replace=False)]
    for code in np.unique(labels.codes):
        kept.append(keys[rng.choice(np.flatnonzero(labels.codes == code), 2)])
    return labels[np.isin(keys, np.concatenate(kept))]


def stratified(labels: Labels, most: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of about `most` labels, in which rare classes keep up to 20 each."""
    chosen = []
    for code in np.unique(labels.codes):
        members = np.flatnonzero(labels.codes == code)
        count = min(max(len(members) * most // len(labels), 20), len(members))
        chosen.append(rng.choice(members, count, replace=False))
    return np.sort(np.concatenate(chosen))
