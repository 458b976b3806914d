"""The parts of a scene that lie round labels."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hsiscale.engine.scheduling import stream_results, task_slots
from hsiscale.grid import Window
from hsiscale.labels.table import Pixels
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

BLOCK_SIDE = 64
_BATCH_PIXELS = 1 << 16
_BATCH_WINDOWS = 64
_BATCHES_WANTED = 16
_FEW_PIXELS = 64  # It is quicker to copy so few, with their halo, than to measure them alone.


class Positions(NamedTuple):
    """Pixels within a window. A `Measure` is given those of one group at a time."""

    rows: np.ndarray
    cols: np.ndarray
    groups: np.ndarray


# From (bands, y, x) pixels, their nodata value and some positions in them, to a row for each.
Measure = Callable[[np.ndarray, float | None, Positions], np.ndarray]


class Neighbourhood(NamedTuple):
    """Some labels, by their indices, and a window that holds them with their halo."""

    indices: np.ndarray
    window: Window

    def positions(self, labels: Pixels, groups: np.ndarray | None = None) -> Positions:
        """Return its labels, counted from the window's corner."""
        rows = labels.rows[self.indices] - self.window.top
        cols = labels.cols[self.indices] - self.window.left
        groups = np.zeros(len(rows), np.int8) if groups is None else groups[self.indices]
        return Positions(rows.astype(np.int16), cols.astype(np.int16), groups)


def neighbourhoods(scene: Scene, labels: Pixels, halo: int) -> list[Neighbourhood]:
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
    parts: Sequence[Neighbourhood], wanted: int = _BATCHES_WANTED
) -> list[list[Neighbourhood]]:
    """Cut the list into batches that are each worth a job, and enough for several cores."""
    pixels = min(sum(part.window.size for part in parts) // wanted, _BATCH_PIXELS)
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


def values_at(
    scene: Scene,
    bands: Sequence[int],
    labels: Pixels,
    measure: Measure,
    halo: int,
    fill: float,
    groups: np.ndarray | None = None,
) -> np.ndarray:
    """Return what `measure` gives for each label, computed by jobs that read only round them.

    Labels that lie outside the scene's footprints get `fill`.
    """
    batches = batch_neighbourhoods(neighbourhoods(scene, labels, halo), 2 * task_slots())
    jobs = [
        reading_job(
            measure_pieces,
            [scene.piece(part.window, bands) for part in batch],
            tuple(part.positions(labels, groups) for part in batch),
            measure,
            halo,
        )
        for batch in batches
    ]
    values = None
    for batch, measured in zip(batches, stream_results(jobs), strict=True):
        if values is None:
            values = np.full((len(labels), *measured.shape[1:]), fill, measured.dtype)
        values[np.concatenate([part.indices for part in batch])] = measured
    if values is None:  # One pixel of nodata shows what shape and type a row has.
        blank = np.full((len(bands) * scene.steps, 1, 1), np.nan, np.float32)
        row = measure(blank, np.nan, Positions(*np.zeros((3, 1), np.int16)))
        values = np.full((len(labels), *row.shape[1:]), fill, row.dtype)
    return values


def stored_at(scene: Scene, bands: Sequence[int], labels: Pixels) -> np.ndarray:
    """Return the stored values of some pixels as (labels, bands) float32, with NaN for nodata."""
    return values_at(scene, bands, labels, values_of_pixels, halo=0, fill=np.nan)


def values_of_pixels(pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
    inside = Window(0, pixels.shape[1], 0, pixels.shape[2]).holds(wanted.rows, wanted.cols)
    values = np.full((len(inside), len(pixels)), np.nan, np.float32)
    values[inside] = as_floats(pixels[:, wanted.rows[inside], wanted.cols[inside]], nodata).T
    return values


class _Crop(NamedTuple):
    """Some positions in (bands, y, x) pixels, and their indices among all that a job measures."""

    pixels: np.ndarray
    positions: Positions
    indices: np.ndarray


def measure_pieces(
    pieces: list[Piece], positions: Sequence[Positions], measure: Measure, halo: int
) -> np.ndarray:
    """Read the pieces, and return their rows end to end.

    Small crops that hold all of their halos are stacked, and measured in one call.
    """
    firsts = np.cumsum([0, *(len(each.rows) for each in positions)])
    stacks = defaultdict(list)
    measured = []
    for number, pixels, nodata in load_pieces(pieces):
        rows, cols, groups = positions[number]
        for group in set(groups.tolist()):
            (members,) = np.nonzero(groups == group)
            wanted = Positions(rows[members], cols[members], groups[members])
            indices, area = firsts[number] + members, Window.around(wanted.rows, wanted.cols)
            crop, whole = area.grown(halo), Window(0, pixels.shape[1], 0, pixels.shape[2])
            if area.size > _FEW_PIXELS or crop != crop & whole:
                measured.append((indices, measure(pixels, nodata, wanted)))
                continue
            wanted = Positions(wanted.rows - crop.top, wanted.cols - crop.left, wanted.groups)
            # Crops of like width go together, so that little of a stack is padding.
            key = group, pixels.dtype, repr(nodata), crop.shape[1].bit_length()
            stacks[key].append((nodata, _Crop(crop.cut(pixels).copy("K"), wanted, indices)))
    for stack in stacks.values():
        pixels, wanted, indices = _stacked([crop for _, crop in stack])
        measured.append((indices, measure(pixels, stack[0][0], wanted)))
    indices, values = map(np.concatenate, zip(*measured, strict=True))
    return np.asarray(values[np.argsort(indices)])


def _stacked(crops: Sequence[_Crop]) -> _Crop:
    """Put each crop below the last. What lies beside a narrow one is beyond its halo."""
    tops = np.cumsum([0, *(crop.pixels.shape[1] for crop in crops)])
    first, width = crops[0].pixels, max(crop.pixels.shape[2] for crop in crops)
    pixels = np.zeros((tops[-1], width, len(first)), first.dtype).transpose(2, 0, 1)
    for top, crop in zip(tops, crops, strict=False):
        pixels[:, top : top + crop.pixels.shape[1], : crop.pixels.shape[2]] = crop.pixels
    moved = (
        crop.positions._replace(rows=crop.positions.rows + top)
        for top, crop in zip(tops, crops, strict=False)
    )
    positions = Positions(*map(np.concatenate, zip(*moved, strict=True)))
    return _Crop(pixels, positions, np.concatenate([crop.indices for crop in crops]))
