import numpy as np
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.api.labels import as_labels
from hsiscale.training.data.folds import NO_FOLD, fold_groups, matched_folds
from hsiscale.training.data.splits import drawn_shapes, stratified


def folds_of(raster, map_places):
    labels = as_labels(raster)
    groups = fold_groups(labels, drawn_shapes(labels))
    return labels, matched_folds(labels, groups, map_places, np.random.default_rng(0))


def median_distance(labels, folds):
    distances = scipy.spatial.distance.cdist(labels.places, labels.places)
    return np.median(np.where(folds[:, None] != folds, distances, np.inf).min(1))


def test_labels_are_held_out_about_as_far_away_as_the_map_lies():
    rng = np.random.default_rng(0)
    raster = np.zeros((400, 400), "u1")
    raster[:100, :100] = rng.integers(1, 4, (100, 100)) * (rng.random((100, 100)) < 0.04)
    among = median_distance(*folds_of(raster, rng.integers(0, 100, (500, 2))))
    beyond = median_distance(*folds_of(raster, rng.integers(0, 400, (500, 2))))
    assert among < 3.5 and beyond > 6


@given(
    st.lists(
        st.tuples(st.integers(0, 7), st.integers(0, 7), st.integers(1, 4), st.integers(1, 4)),
        min_size=2,
        max_size=30,
    )
)
def test_polygons_stay_whole_and_every_class_always_trains(squares):
    raster = np.zeros((80, 80), "u1")
    for row, col, code, side in squares:
        raster[10 * row : 10 * row + 9, 10 * col : 10 * col + 9] = 0
        raster[10 * row : 10 * row + side, 10 * col : 10 * col + side] = code
    labels, folds = folds_of(raster, np.argwhere(raster == 0)[::20] * 3)
    polygons = labels.keys(10)
    for code in labels.legend.codes:
        own = labels.codes == code
        assert (folds[own] == NO_FOLD).all() if own.sum() == 1 else len(set(folds[own])) > 1
        if len(set(polygons[own])) > 1:
            assert len(set(zip(polygons[own], folds[own], strict=True))) == len(set(polygons[own]))


def test_scattered_points_that_touch_by_chance_are_tested_apart():
    raster = np.zeros((40, 40), "u1")
    raster[::4, ::4] = 1
    raster[0, 1] = 1
    assert len(set(drawn_shapes(as_labels(raster)))) == 101


def test_a_line_stays_whole():
    raster = np.zeros((40, 40), "u1")
    raster[::4, 5:15] = 1
    assert len(set(drawn_shapes(as_labels(raster)))) == 10


def test_a_long_polygon_is_cut_into_blocks():
    raster = np.zeros((10, 80), "u1")
    raster[:3, :64], raster[6:9, :8] = 1, 1
    labels = as_labels(raster)
    sizes = np.bincount(fold_groups(labels, drawn_shapes(labels)))
    assert sorted(sizes) == [24, 48, 48, 48, 48]


def test_a_rare_class_keeps_its_labels_in_a_sample():
    raster = np.ones((200, 200), "u1")
    raster[0, :15] = 2
    labels = as_labels(raster)
    sample = labels[stratified(labels, 1000, np.random.default_rng(0))]
    assert sample.counts.tolist() == [999, 15]
