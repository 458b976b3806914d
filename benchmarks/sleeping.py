"""Stand-ins for the work on pixels, so that a few cores can play many workers.

Each sleeps for the time that the real step was measured to take, and returns a result of the
measured size. The planning, the bookkeeping of blocks, Dask and all of the client stay real.
"""

import os
import time
from typing import NamedTuple

import numpy as np

from hsiscale.prediction import tiling
from hsiscale.writers import blocks


class MappingCosts(NamedTuple):
    """For one pixel of a class map, on one thread."""

    predict_seconds: float  # Reading included.
    block_seconds: float  # To count, encode and halve.
    block_bytes: float
    fragment_seconds: float  # To pack and unpack.
    fragment_bytes: float

    def ideal_seconds(self, pixels: int, slots: int) -> float:
        """Return the time if no slot were ever idle, and no block had to be joined."""
        with_overviews = 4 / 3
        return pixels * (self.predict_seconds + with_overviews * self.block_seconds) / slots


def install(costs: MappingCosts) -> None:
    """Replace the steps that touch pixels, in this worker."""
    noise = os.urandom(1 << 20)

    def blank(height: int, width: int) -> np.ndarray:
        return np.broadcast_to(np.uint8(1), (1, height, width))

    def predict_chunk(predictor, pixels, nodata, area, layers):
        time.sleep(area.size * costs.predict_seconds)
        return [blank(*area.shape)]

    def encode_block(layout, pixels):
        time.sleep(pixels.size * costs.block_seconds)
        return noise[: round(pixels.size * costs.block_bytes)]

    def pack_fragment(layout, pixels):
        time.sleep(pixels.size * costs.fragment_seconds)
        return noise[: round(pixels.size * costs.fragment_bytes) + 1]

    stand_ins = {
        (tiling, "load_piece"): lambda piece: None,
        (tiling, "predict_chunk"): predict_chunk,
        (blocks, "encode_block"): encode_block,
        (blocks, "pack_fragment"): pack_fragment,
        (blocks, "unpack_fragment"): lambda layout, window, content: blank(*window.shape),
        (blocks, "paste"): lambda layout, frame, parts: blank(*frame.shape),
        (blocks, "halve_classes"): lambda pixels, nodata: pixels[:, ::2, ::2],
        (blocks, "count_classes"): lambda layout, pixels: pixels.size // len(layout.codes),
    }
    for (module, name), function in stand_ins.items():
        getattr(module, name)  # Fails if the step was renamed, which would leave it real.
        setattr(module, name, function)


class Shard(NamedTuple):
    """Stands for labels whose gradient takes this long, and has this many values."""

    seconds: float
    gradient_size: int


def shard_term(shard: Shard, trials: object) -> np.ndarray:
    time.sleep(shard.seconds)
    return np.zeros(shard.gradient_size, np.float32)
