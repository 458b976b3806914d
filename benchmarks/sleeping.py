"""Stand-ins for the work on pixels, so that a few cores can play many workers.

Each sleeps for the time that the real step was measured to take, and returns a result of the
measured size. The planning, the bookkeeping of blocks, Dask and all of the client stay real.

That bookkeeping would swamp two cores if 256 slots did it. So the jobs of a large map are run once
and recorded. After that, each only sleeps for as long as it took, and returns what it returned.
"""

import os
import pickle
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsiscale.prediction import tiling
from hsiscale.scenes import spectra
from hsiscale.writers import blocks, geotiff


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


_recording = threading.local()


def _sleep(seconds: float) -> None:
    if hasattr(_recording, "seconds"):
        _recording.seconds += seconds
    else:
        time.sleep(seconds)


def _replayed(function, folder: Path, name_of):
    """`name_of` takes the function's arguments, and gives what tells its call from others."""

    def replay(*arguments):
        path = folder / f"{function.__name__}-{hash(name_of(*arguments))}"
        if path.exists():
            seconds, result = pickle.loads(path.read_bytes())
            time.sleep(seconds)
            return result
        _recording.seconds = -time.thread_time()
        result = function(*arguments)
        seconds = vars(_recording).pop("seconds") + time.thread_time()
        path.write_bytes(pickle.dumps((seconds, result)))
        return result

    return replay


def record_in(folder: Path) -> None:
    """Have this worker record each job of a map that no worker has run, and replay the others."""
    write_part = _replayed(
        geotiff._write_part, folder, lambda file, block_stores, part: part.number
    )

    def write_or_leave_a_hole(file, block_stores, part):
        receipt = write_part(file, block_stores, part)
        framing = geotiff.LEADER_BYTES + geotiff.TRAILER_BYTES
        size = len(part.header) + sum(entry.size + framing for entry in part.entries) - part.skipped
        if size <= part.size:  # It may be the last, which gives the file its length.
            with open(file.path, "r+b") as opened:
                opened.seek(part.start + size - 1)
                opened.write(b"0")
        return receipt

    geotiff._write_part = write_or_leave_a_hole
    blocks.join_fragments = _replayed(blocks.join_fragments, folder, lambda _, root, entries: root)
    tiling.TileTask.encode = _replayed(
        tiling.TileTask.encode, folder, lambda task, pieces, tiles: tiles[0].area
    )


def install(costs: MappingCosts) -> None:
    """Replace the steps that touch pixels, in this worker."""
    look_at_pieces, looks = spectra._look_at_pieces, []
    noise = os.urandom(1 << 20)

    def blank(height: int, width: int) -> np.ndarray:
        return np.broadcast_to(np.uint8(1), (1, height, width))

    def predict_chunk(predictor, pixels, nodata, area, layers):
        _sleep(area.size * costs.predict_seconds)
        return [blank(*area.shape)]

    def encode_block(layout, pixels):
        _sleep(pixels.size * costs.block_seconds)
        return noise[: round(pixels.size * costs.block_bytes)]

    def pack_fragment(layout, pixels):
        _sleep(pixels.size * costs.fragment_seconds)
        return noise[: round(pixels.size * costs.fragment_bytes) + 1]

    def look(*arguments):
        """The scenes of a batch have the same pixels, so one real look serves them all."""
        if not looks:
            start = time.thread_time()
            looks.append((look_at_pieces(*arguments), time.thread_time() - start))
        found, seconds = looks[0]
        _sleep(seconds)
        return found

    stand_ins = {
        (spectra, "_look_at_pieces"): look,
        (tiling, "pixels_for"): lambda *read: None,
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
