import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.api.labels import as_labels
from hsiscale.training.data.evidence import drawn_shapes, stratified, weighed
from hsiscale.training.data.folds import NO_FOLD, dealt_folds, fold_groups


def folds_of(raster):
    labels = as_labels(raster)
    return labels, dealt_folds(labels, fold_groups(labels, drawn_shapes(labels)), seed=0)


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
    labels, folds = folds_of(raster)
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
    chosen, weights = stratified(labels, 1000, seed=0)
    assert labels[chosen].counts.tolist() == [999, 15]
    np.testing.assert_allclose(np.bincount(labels.classes[chosen], weights), [39985, 15], rtol=0.1)


def test_a_polygon_weighs_a_few_points_and_touching_ones_share_their_weight_by_area():
    raster = np.zeros((60, 60), "u1")
    raster[:7, :7], raster[20, ::6] = 1, 2
    raster[40:47, :7], raster[40:47, 7:21] = 3, 4
    evidence = weighed(as_labels(raster)).class_evidence
    together = 2 + (1 + 97 / 48)
    np.testing.assert_allclose(evidence, [2, 10, together / 3, 2 * together / 3], rtol=1e-5)
