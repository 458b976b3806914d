import numpy as np
import pytest
import scipy.spatial

import hsiscale
from hsiscale.assessment import scanning
from tests import samples
from tests.samples import write_tif


def suggested(classes, confidence, count):
    write_tif("map.tif", classes.astype("u1"), nodata=0)
    write_tif("sure.tif", confidence.astype("f4"))
    places = hsiscale.suggest_places("map.tif", confidence="sure.tif", count=count)
    cols, rows = ~samples.TRANSFORM @ (places["x"].values, places["y"].values)
    return rows.astype(int), cols.astype(int), places


def stripes():
    """Three classes, least sure on their boundaries, and with a doubtful patch in each."""
    classes = 1 + np.indices((90, 90))[1] // 30
    confidence = np.full(classes.shape, 0.99)
    confidence[:, [29, 30, 59, 60]] = 0.4
    confidence[10:50, 5:25], confidence[60:70, 40:50], confidence[20:30, 70:80] = 0.55, 0.6, 0.6
    return classes, confidence


def test_places_are_in_doubt_off_the_boundaries_and_of_every_kind():
    classes, confidence = stripes()
    rows, cols, places = suggested(classes, confidence, 3)
    assert sorted(classes[rows, cols]) == [1, 2, 3]
    assert places["confidence"].tolist() == pytest.approx([0.55, 0.6, 0.6])
    assert places["map_code"].tolist() == classes[rows, cols].tolist()


def test_places_lie_apart_and_do_not_depend_on_the_chunks(monkeypatch):
    whole = np.column_stack(suggested(*stripes(), 20)[:2])
    assert len(whole) == 20 and scipy.spatial.distance.pdist(whole).min() >= 5
    monkeypatch.setattr(scanning, "CHUNK_SIDE", 32)
    assert np.array_equal(np.column_stack(suggested(*stripes(), 20)[:2]), whole)


def test_a_map_of_specks_and_a_map_with_no_doubt_still_give_places():
    specks = 1 + np.indices((40, 40)).sum(axis=0) % 2
    assert len(suggested(specks, np.ones(specks.shape), 5)[0]) == 5
