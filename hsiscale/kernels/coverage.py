"""Which pixels the labels' windows cover, as index tables for the gradient kernel.

A label's window is a row of *columns*, and a column is a run of pixels down the scene. Labels that
lie close together share columns and pixels, so each is listed, and later computed, just once.
"""

from typing import NamedTuple

import numpy as np


class Coverage(NamedTuple):
    """The windows of some labels.

    pixels: (pixels,), the flat position in the scene of each pixel that a window covers
    down: (columns, window), the pixels of each column, as indices into `pixels`
    across: (labels, window), the columns of each label, as indices into the rows of `down`
    """

    pixels: np.ndarray
    down: np.ndarray
    across: np.ndarray


def cover(valid: np.ndarray, rows: np.ndarray, cols: np.ndarray, window: int) -> Coverage:
    """Index the windows round the valid pixels at `rows` and `cols`. valid: (y, x)"""
    width = valid.shape[1]
    window_cols = _window_positions(valid, rows, cols, window)
    columns, across = _unique(rows[:, None] * width + window_cols, valid.size)
    centre_rows, centre_cols = np.divmod(columns, width)
    window_rows = _window_positions(valid.T, centre_cols, centre_rows, window)
    pixels, down = _unique(window_rows * width + centre_cols[:, None], valid.size)
    return Coverage(pixels=pixels, down=down, across=across)


def _window_positions(
    valid: np.ndarray, lines: np.ndarray, centres: np.ndarray, window: int
) -> np.ndarray:
    """The positions of a 1-D window round each valid[line, centre], along its line.

    Where a pixel is missing, the window repeats the last valid one on the way from its centre.
    """
    half = window // 2
    offsets = np.arange(-half, half + 1)
    height, width = valid.shape
    bordered = np.zeros((height, width + 2 * half), bool)  # np.pad is slow on small arrays.
    bordered[:, half : half + width] = valid
    usable = bordered[lines[:, None], centres[:, None] + offsets + half]
    reached = np.where(usable, offsets, 0)
    reached[:, half:] = np.maximum.accumulate(reached[:, half:], axis=1)
    reached[:, half::-1] = np.minimum.accumulate(reached[:, half::-1], axis=1)
    return centres[:, None] + reached


def _unique(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """np.unique with its inverse, for positions below `size`, without the sort."""
    seen = np.zeros(size, bool)
    seen[positions] = True
    numbers = np.cumsum(seen, dtype=np.int32) - 1
    return np.flatnonzero(seen), numbers[positions]
