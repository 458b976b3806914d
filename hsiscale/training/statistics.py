"""Band statistics from a bounded sample of blocks, and which bands are worth using."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from hsiscale.bands import format_band_numbers
from hsiscale.engine.scheduling import run_stage
from hsiscale.errors import SceneError, SettingsError, warn
from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import BLOCK_SIDE
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import count_fills, warn_of_fills

_LABELLED_BLOCKS, _OTHER_BLOCKS, _BLOCKS_A_JOB = 32, 16, 4


@dataclass(frozen=True)
class Statistics:
    """Sums over the pixels that have all the bands; covariances pool the steps of further modes."""

    count: int
    mean: np.ndarray  # (steps, bands)
    scatter: np.ndarray  # (bands, bands), about the mean
    pairs: int
    differences: np.ndarray  # (bands, bands), between neighbours
    seen: int  # Pixels with any band.
    present: np.ndarray  # (bands,), how many of those have each
    fills: Counter[float]

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / (self.count * len(self.mean))

    @property
    def noise(self) -> np.ndarray:
        return self.differences / (2 * max(self.pairs, 1) * len(self.mean))

    def __add__(self, other: "Statistics") -> "Statistics":
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        return Statistics(
            count,
            self.mean + share * shift,
            self.scatter + other.scatter + self.count * share * shift.T @ shift,
            self.pairs + other.pairs,
            self.differences + other.differences,
            self.seen + other.seen,
            self.present + other.present,
            self.fills + other.fills,
        )


def band_statistics(
    scene: Scene, labels: Labels, wanted: Sequence[int] | None
) -> tuple[tuple[int, ...], Statistics]:
    """The bands to use, out of the numbers wanted or else the good ones, and their statistics."""
    if wanted and max(wanted) > len(scene.bands):
        raise SettingsError(
            f"--bands asks for band {max(wanted)}, and {scene.name} has {len(scene.bands)} bands."
        )
    bands = np.array(wanted) - 1 if wanted else np.flatnonzero([b.good for b in scene.bands])
    if not wanted:
        _report(scene, np.setdiff1d(scene.all_bands, bands), "flagged as bad")
    windows = _sample(scene, labels)
    while len(bands):
        groups = [windows[i : i + _BLOCKS_A_JOB] for i in range(0, len(windows), _BLOCKS_A_JOB)]
        pieces = [[scene.piece(window, bands.tolist()) for window in group] for group in groups]
        jobs = [reading_job(_measure, group, scene.steps) for group in pieces]
        found: Statistics = reduce(Statistics.__add__, run_stage("Measuring bands", jobs))
        useless, reason = found.present < found.seen / 2, "nodata in most pixels"
        if not useless.any():
            if not found.count:
                break
            size = np.abs(found.mean).max(0)
            useless, reason = np.diag(found.covariance) <= (1e-7 * size) ** 2, "constant"
        if not useless.any():
            warn_of_fills(scene.name, found.fills, found.seen)
            return tuple(bands.tolist()), found
        _report(scene, bands[useless], reason)
        bands = bands[~useless]
    raise SceneError(
        f"{scene.name} has no usable data round the labels: its pixels are nodata, or its bands "
        "are bad or constant. Check --nodata, --mask and --bands."
    )


def _report(scene: Scene, bands: np.ndarray, reason: str) -> None:
    if len(bands):
        warn(
            f"{scene.name}: left out the bands that are {reason}: "
            f"{format_band_numbers(bands.tolist())}."
        )


def _sample(scene: Scene, labels: Labels) -> list[Window]:
    """Blocks with labels, and others spread over the scene; all the blocks of a small scene."""
    keys, rng = np.unique(labels.keys(BLOCK_SIDE)), np.random.default_rng(0)
    keys = rng.choice(keys, min(len(keys), _LABELLED_BLOCKS), replace=False)
    corners = {divmod(int(key), 1 << 31) for key in keys}
    boxes = scene.footprints or [scene.grid.window]
    sizes = np.array([box.size for box in boxes], float)
    if sizes.sum() <= (_LABELLED_BLOCKS + _OTHER_BLOCKS) * BLOCK_SIDE**2:
        corners |= {
            (cell.top // BLOCK_SIDE, cell.left // BLOCK_SIDE)
            for cell in scene.cells(BLOCK_SIDE, BLOCK_SIDE)
        }
    else:
        for box in (boxes[i] for i in rng.choice(len(boxes), _OTHER_BLOCKS, p=sizes / sizes.sum())):
            corners.add(
                (
                    int(rng.integers(*box[:2])) // BLOCK_SIDE,
                    int(rng.integers(*box[2:])) // BLOCK_SIDE,
                )
            )
    cells = (
        Window(0, BLOCK_SIDE, 0, BLOCK_SIDE).moved(y * BLOCK_SIDE, x * BLOCK_SIDE)
        for y, x in sorted(corners)
    )
    return [window for cell in cells if (window := scene.clip(cell))]


def _measure(pieces: list[Piece], steps: int) -> Statistics:
    blocks = {
        index: _block(as_floats(pixels, nodata), steps)
        for index, pixels, nodata in load_pieces(pieces)
    }
    return reduce(Statistics.__add__, (blocks[index] for index in sorted(blocks)))


def _block(pixels: np.ndarray, steps: int) -> Statistics:
    bands = len(pixels) // steps
    values = np.ascontiguousarray(pixels.transpose(1, 2, 0), float)
    finite = np.isfinite(values)
    valid = finite.all(2)
    spectra = values[valid]
    mean = spectra.sum(0) / max(len(spectra), 1)
    centred = (spectra - mean).reshape(-1, bands)
    pairs = np.concatenate(
        [
            np.diff(values, axis=0)[valid[1:] & valid[:-1]],
            np.diff(values, axis=1)[valid[:, 1:] & valid[:, :-1]],
        ]
    ).reshape(-1, bands)
    return Statistics(
        count=len(spectra),
        mean=mean.reshape(steps, bands),
        scatter=centred.T @ centred,
        pairs=len(pairs) // steps,
        differences=pairs.T @ pairs,
        seen=int(finite.any(2).sum()),
        present=finite.sum((0, 1)).reshape(steps, bands).min(0),
        fills=count_fills(spectra),
    )
