"""Which pixels the labels' windows cover, as index tables for the gradient kernel."""

import numpy as np


def cover(
    valid: np.ndarray, rows: np.ndarray, cols: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Index the windows round the given valid pixels. valid: (y, x)

    Returns `pixels` (n,), the flat positions of all that a window covers; `down` (columns, window),
    into `pixels`; and `across` (labels, window), into the rows of `down`.
    """
    width = valid.shape[1]
    columns, across = _number(rows[:, None] * width + _walk(valid, rows, cols, window), valid.size)
    rows, cols = np.divmod(columns, width)
    pixels, down = _number(_walk(valid.T, cols, rows, window) * width + cols[:, None], valid.size)
    return pixels, down, across


def _walk(valid: np.ndarray, lines: np.ndarray, centres: np.ndarray, window: int) -> np.ndarray:
    """Positions along each line, repeating the last valid one where a pixel is missing."""
    half = window // 2
    offsets = np.arange(-half, half + 1)
    usable = np.pad(valid, ((0, 0), (half, half)))[
        lines[:, None], centres[:, None] + offsets + half
    ]
    reached = np.where(usable, offsets, 0)
    reached[:, half:] = np.maximum.accumulate(reached[:, half:], 1)
    reached[:, half::-1] = np.minimum.accumulate(reached[:, half::-1], 1)
    return centres[:, None] + reached


def _number(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """np.unique with its inverse, without the sort."""
    seen = np.zeros(size, bool)
    seen[positions] = True
    return np.flatnonzero(seen), (np.cumsum(seen, dtype=np.int32) - 1)[positions]
