"""The parts of a scene that lie round labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.scene import Scene

BLOCK_SIDE = 64
_BATCH_PIXELS = 1 << 16
_BATCH_WINDOWS = 64


class Neighbourhood(NamedTuple):
    """Some labels, by their indices, and a window that holds them with their halo."""

    indices: np.ndarray
    window: Window

    def positions(self, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Return its labels' rows and columns, counted from the window's corner."""
        rows = labels.rows[self.indices] - self.window.top
        cols = labels.cols[self.indices] - self.window.left
        return rows.astype(np.int16), cols.astype(np.int16)


def neighbourhoods(scene: Scene, labels: Labels, halo: int) -> list[Neighbourhood]:
    """Return a neighbourhood for each block of the scene that has labels and data.

    The blocks form a fixed lattice, so that nothing depends on the file's layout or the chunks.
    """
    found = []
    for indices in labels.blocks(BLOCK_SIDE):
        labelled = Window.around(labels.rows[indices], labels.cols[indices])
        if window := scene.clip(labelled.grown(halo)):
            found.append(Neighbourhood(indices, window))
    return found


def batch_neighbourhoods(
    parts: Sequence[Neighbourhood], pixels: int = _BATCH_PIXELS
) -> list[list[Neighbourhood]]:
    """Cut the list into batches that are each worth a job, of up to so many pixels."""
    batches: list[list[Neighbourhood]] = []
    batch_pixels = 0
    for part in parts:
        too_large = batch_pixels + part.window.size > pixels
        if not batches or too_large or len(batches[-1]) == _BATCH_WINDOWS:
            batches.append([])
            batch_pixels = 0
        batches[-1].append(part)
        batch_pixels += part.window.size
    return batches
