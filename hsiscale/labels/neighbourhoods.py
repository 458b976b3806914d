"""The parts of a scene that lie round labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.scene import Scene

BLOCK_SIDE = 64


class Neighbourhood(NamedTuple):
    """Some labels, by their indices, and a window that holds them with their halo."""

    indices: np.ndarray
    window: Window

    def positions(self, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = labels.rows[self.indices], labels.cols[self.indices]
        rows, cols = rows - self.window.top, cols - self.window.left
        return rows.astype(np.int16), cols.astype(np.int16)


def neighbourhoods(scene: Scene, labels: Labels, halo: int) -> list[Neighbourhood]:
    """Blocks of a fixed lattice, so that nothing depends on the file's layout or the chunks."""
    found = []
    for indices in labels.blocks(BLOCK_SIDE):
        window = scene.clip(Window.around(labels.rows[indices], labels.cols[indices]).grown(halo))
        if window:
            found.append(Neighbourhood(indices, window))
    return found


def batch_neighbourhoods(
    parts: Sequence[Neighbourhood], pixels: int = 1 << 16
) -> list[list[Neighbourhood]]:
    """Runs of neighbourhoods that are each worth a job: up to so many pixels, and 64 windows."""
    groups: list[list[Neighbourhood]] = []
    size = 0
    for part in parts:
        if not groups or size + part.window.size > pixels or len(groups[-1]) == 64:
            groups.append([])
            size = 0
        groups[-1].append(part)
        size += part.window.size
    return groups
