"""Making sure, before long work, that every worker can read the scene."""

from collections.abc import Sequence
from functools import partial

from hsiscale.engine.cluster import check_workers
from hsiscale.engine.scheduling import active_client
from hsiscale.grid import Window
from hsiscale.scenes.reader import WindowRead
from hsiscale.scenes.scene import Scene

_PLACES = 8


def check_readable(scenes: Sequence[Scene]) -> None:
    if active_client() is None:
        return
    reads = []
    for scene in scenes:
        boxes = scene.footprints or [scene.grid.window]
        for box in boxes[:: -(-len(boxes) // _PLACES)]:
            corner = Window(box.bottom - 1, box.bottom, box.right - 1, box.right)
            reads.append(scene.piece(corner, scene.all_bands)[0])
    check_workers(partial(_read_all, [read for read in reads if isinstance(read, WindowRead)]))


def _read_all(reads: Sequence[WindowRead]) -> None:
    for read in reads:
        read()
