"""Shards: labels with their whitened neighbourhoods, cut once and kept by the workers."""

from collections.abc import Iterator, Sequence

import numpy as np

from hsiscale.engine.scheduling import Job
from hsiscale.kernels.coverage import cover
from hsiscale.kernels.gradient import Shard
from hsiscale.kernels.product import multiply
from hsiscale.labels.neighbourhoods import Neighbourhood, batch_neighbourhoods, neighbourhoods
from hsiscale.labels.pixels import Labels
from hsiscale.model.trained import Whitening
from hsiscale.scenes.nodata import has_all_bands
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

_SHARD_PIXELS = 4096  # Small neighbourhoods share a shard, up to what stays in cache.
_JOBS_WANTED, _MOST_PIXELS = 16, 1 << 16


def shard_jobs(
    scene: Scene,
    labels: Labels,
    weights: np.ndarray,
    bands: Sequence[int],
    whitening: Whitening,
    window: int,
) -> tuple[list[Job], list[int], np.ndarray]:
    """Jobs that each give a list of shards, their sizes in bytes, and the order of the labels."""
    parts = neighbourhoods(scene, labels, window // 2)
    total = sum(part.window.size for part in parts)
    groups = batch_neighbourhoods(parts, min(total // _JOBS_WANTED, _MOST_PIXELS))
    classes = labels.classes
    front = whitening.mean.ravel().astype(np.float32), whitening.projection.astype(np.float32)

    def covered(part: Neighbourhood) -> int:
        return min(part.window.size, len(part.indices) * window**2)

    def own(part: Neighbourhood) -> tuple[np.ndarray, ...]:
        return *part.positions(labels), classes[part.indices], weights[part.indices]

    jobs = [
        reading_job(
            cut_shards,
            [scene.piece(p.window, bands) for p in group],
            tuple(map(own, group)),
            front,
            window,
        )
        for group in groups
    ]
    sizes = [sum(map(covered, group)) * 4 * (front[1].shape[1] + window) for group in groups]
    return jobs, sizes, np.concatenate([part.indices for part in parts])


def cut_shards(
    pieces: list[Piece],
    labelled: Sequence[Sequence[np.ndarray]],
    front: tuple[np.ndarray, np.ndarray],
    window: int,
) -> list[Shard]:
    (centre, projection), shards = front, {}
    for index, pixels, nodata in load_pieces(pieces):
        rows, cols, classes, weights = labelled[index]
        valid = has_all_bands(pixels, nodata)
        covered, down, across = cover(valid, rows.astype(np.intp), cols.astype(np.intp), window)
        spectra = pixels[:, *np.divmod(covered, valid.shape[1])].T.astype(np.float32)
        tables = down.astype(np.uint16), across.astype(np.uint16)
        shards[index] = Shard(multiply(spectra - centre, projection), *tables, classes, weights)
    return [_joined(run) for run in _runs([shards[index] for index in sorted(shards)])]


def _runs(shards: Sequence[Shard]) -> Iterator[list[Shard]]:
    run: list[Shard] = []
    for shard in shards:
        if run and sum(len(s.features) for s in (*run, shard)) > _SHARD_PIXELS:
            yield run
            run = []
        run.append(shard)
    yield run


def _joined(shards: Sequence[Shard]) -> Shard:
    moved, pixels, columns = [], 0, 0
    for shard in shards:
        moved.append(shard._replace(down=shard.down + pixels, across=shard.across + columns))
        pixels, columns = pixels + len(shard.features), columns + len(shard.down)
    return Shard(*map(np.concatenate, zip(*moved, strict=True)))


def pointwise(features: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> Shard:
    """Up to 65,536 labels whose windows are single pixels. features: (labels, depth)"""
    table = np.arange(len(features), dtype=np.uint16)[:, None]
    return Shard(np.ascontiguousarray(features, np.float32), table, table, classes, weights)
