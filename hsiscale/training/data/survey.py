"""A random sample of the whole scene, to stand for the pixels that nobody labelled."""

import numpy as np

from hsiscale.labels.pixels import Pixels
from hsiscale.scenes.scene import Scene
from hsiscale.training.policy import POLICY


def survey_pixels(scene: Scene, count: int, rng: np.random.Generator) -> Pixels:
    """Return about `count` pixels, spread evenly over the scene's footprints. Some are nodata."""
    top, bottom, left, right = np.array(scene.data_windows, np.int64).T
    sizes = (bottom - top) * (right - left)
    total = int(sizes.sum())
    side = 1 if total <= POLICY.most_surveyed_singly else POLICY.survey_square
    squares = min(count // side**2, total)

    # Lay the footprints' pixels end to end, and draw one corner from each equal stretch.
    edges = np.arange(squares + 1) * total // squares
    numbers = rng.integers(edges[:-1], edges[1:])
    footprint = np.searchsorted(np.cumsum(sizes), numbers, side="right")
    numbers -= (np.cumsum(sizes) - sizes)[footprint]
    corner_rows, corner_cols = np.divmod(numbers, (right - left)[footprint])

    down, across = np.divmod(np.arange(side**2), side)
    rows = (top[footprint] + corner_rows)[:, None] + down - side // 2
    cols = (left[footprint] + corner_cols)[:, None] + across - side // 2
    inside = (rows >= top[footprint, None]) & (rows < bottom[footprint, None])
    inside &= (cols >= left[footprint, None]) & (cols < right[footprint, None])
    return Pixels(rows[inside].astype(np.int32), cols[inside].astype(np.int32))
