"""The size of the chunks in which a scene is processed, chosen to suit how it is stored."""

import math

import numpy as np

MAPPED_BYTES = 224 << 20  # The most of a file that one read maps into memory.
_CHUNK_BYTES = 48 << 20
_LEAST_PIXELS = 1 << 12
_MOST_PIXELS = 1 << 19
_LEAST_LINES = 64  # A chunk of fewer whole lines would spend too much on its halo.
# A chunk of whole lines that has both need be no larger, and its features would take more memory.
_ENOUGH_PIXELS, _ENOUGH_LINES = 1 << 18, 128
_LONG_RUN = 512  # Pixels of one line that are worth a read.


def chunk_shape_for(
    shape: tuple[int, int], pixel_bytes: int, block: tuple[int, int], whole_blocks: bool
) -> tuple[int, int]:
    """Return a nearly square chunk of tens of megabytes, made of whole blocks of the file."""
    scene_height, scene_width = shape
    block_height, block_width = block
    pixels = int(np.clip(_CHUNK_BYTES // pixel_bytes, _LEAST_PIXELS, _MOST_PIXELS))
    if not whole_blocks:  # Any window is cheap, but long runs of a line are the cheapest.
        tiled = 1 < block_width < scene_width
        block_height = min(block_height, _LONG_RUN // 2) if tiled else 1
        block_width = min(block_width, _LONG_RUN) if tiled else _LONG_RUN
    elif block_height * block_width > 16 * pixels:  # A huge block is decoded for a few chunks.
        block_height = max(4 * pixels // block_width, 1)
    blocks_across = max(math.isqrt(pixels) // block_width, 1)
    width = min(block_width * blocks_across, scene_width)
    blocks_down = max(round(pixels / width / block_height), 1)
    return min(block_height * blocks_down, scene_height), width


def chunk_of_lines(shape: tuple[int, int], pixel_bytes: int) -> tuple[int, int] | None:
    """Return a chunk of whole lines for a mapped file, or None if its lines are too long."""
    scene_height, scene_width = shape
    chunk_bytes = MAPPED_BYTES * 3 // 4  # The rest is for halos.
    lines_that_fit = chunk_bytes // (pixel_bytes * scene_width)
    if lines_that_fit < _LEAST_LINES:
        return None
    enough_lines = max(_ENOUGH_PIXELS // scene_width, _ENOUGH_LINES)
    count = math.ceil(scene_height / min(lines_that_fit, enough_lines))
    return math.ceil(scene_height / count), scene_width  # Equal ones keep the cores equally busy.


def chunk_of_tiles(shape: tuple[int, int], pixel_bytes: int) -> tuple[int, int]:
    """Return a square chunk for mapped tiles. With no copy to make, it can be large."""
    pixels = int(np.clip(MAPPED_BYTES * 3 // 4 // pixel_bytes, _LEAST_PIXELS, _MOST_PIXELS))
    side = 2 ** int(math.log2(pixels) / 2)
    return min(side, shape[0]), min(side, shape[1])
