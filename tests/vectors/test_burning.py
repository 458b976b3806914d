import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely

from hsiscale.grid import Window
from hsiscale.vectors.burning import burn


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
