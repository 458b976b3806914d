import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import rasterio.features
import shapely
from hypothesis import given
from hypothesis import strategies as st

from hsiscale.grid import Grid, Window
from hsiscale.vectors.burning import BurntTile, burn, claimed_pixels


def test_threads_that_burn_masks_leave_warnings_on():
    square = np.array([shapely.box(0, 0, 5, 5)])
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            sums = set(pool.map(lambda _: burn(square, Window(0, 9, 0, 9)).sum(), range(1000)))
    finally:
        sys.setswitchinterval(interval)
    assert sums == {25}
    assert warnings.filters == filters


CORNERS = st.tuples(st.floats(-9, 99), st.floats(-9, 99))
OFFSETS = st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=3, max_size=3)


@given(st.lists(st.tuples(CORNERS, st.sampled_from([3, 14, 60, 90]), OFFSETS), max_size=30))
def test_shapes_burnt_together_claim_what_each_does_alone(triangles):
    shapes = [
        shapely.Polygon(np.add(corner, 0.0123) + size * np.array(offsets))
        for corner, size, offsets in triangles
    ]
    shapes = np.array([shape for shape in shapes if shape.area > 1], object)
    found = np.zeros((len(shapes), 90, 80), bool)
    for batch in claimed_pixels(shapes, Grid(90, 80)):
        if isinstance(batch, BurntTile):
            batch.tile.cut(found[batch.owner])[...] |= batch.mask
        else:
            found[batch.owners, batch.rows, batch.cols] = True
    for shape, own in zip(shapes, found, strict=True):
        alone = rasterio.features.rasterize([shape], own.shape) > 0
        assert np.array_equal(own, alone) if alone.any() else own.sum() <= 1
