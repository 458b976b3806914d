"""Making sure, before long work, that every worker can read the scene."""

import math
from collections.abc import Sequence
from functools import partial

from hsiscale.engine.cluster import check_workers
from hsiscale.engine.scheduling import active_client
from hsiscale.grid import Window
from hsiscale.scenes.reader import WindowRead
from hsiscale.scenes.scene import Scene

_MOST_PROBES = 8  # For each scene, however many tiles it has.


def check_readable(scenes: Sequence[Scene]) -> None:
    """Have each worker of the cluster, if there is one, read a few pixels of each scene."""
    if active_client() is None:
        return
    reads = [read for scene in scenes for read in _probes(scene)]
    check_workers(partial(_read_all, reads))


def _probes(scene: Scene) -> list[WindowRead]:
    """Return reads of the last pixel in some of the scene's tiles, which a short file lacks."""
    windows = scene.data_windows
    step = math.ceil(len(windows) / _MOST_PROBES)
    reads = []
    for window in windows[::step]:
        last_pixel = Window(window.bottom - 1, window.bottom, window.right - 1, window.right)
        source = scene.piece(last_pixel, scene.all_bands).source
        if isinstance(source, WindowRead):
            reads.append(source)
    return reads


def _read_all(reads: Sequence[WindowRead]) -> None:
    for read in reads:
        read()
