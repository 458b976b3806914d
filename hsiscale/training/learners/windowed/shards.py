"""Shards: labels with their whitened neighbourhoods, cut once and kept by the workers."""

from collections.abc import Iterator, Sequence

import numpy as np

from hsiscale.kernels.coverage import cover
from hsiscale.kernels.gradient import Shard
from hsiscale.kernels.simd import FLOAT_BYTES
from hsiscale.labels.neighbourhoods import Positions, batch_neighbourhoods, neighbourhoods
from hsiscale.labels.table import Labels
from hsiscale.scenes.nodata import has_all_bands
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.training.data.features import Projector
from hsiscale.training.data.sample import label_weights
from hsiscale.training.data.training_set import TrainingSet
from hsiscale.training.learners.rounds import ShardJobs

_SHARD_PIXELS = 4096  # Small neighbourhoods share a shard, up to what stays in cache.


def shard_jobs(training_set: TrainingSet, labels: Labels, window: int) -> ShardJobs[Shard]:
    """Return jobs that cut shards. They are the same for any file, threads and workers."""
    classes = labels.classes
    weights = label_weights(labels, training_set.shares)
    projector = Projector.of(training_set.space.whitening)
    jobs, sizes = [], []
    for batch in batch_neighbourhoods(neighbourhoods(training_set.scene, labels, window // 2)):
        pieces = [training_set.scene.piece(part.window, training_set.bands) for part in batch]
        positions = tuple(part.positions(labels, classes) for part in batch)
        part_weights = tuple(weights[part.indices] for part in batch)
        jobs.append(reading_job(_cut_shards, pieces, positions, part_weights, projector, window))
        covered = sum(min(part.window.size, len(part.indices) * window**2) for part in batch)
        sizes.append(covered * FLOAT_BYTES * (projector.depth + window))
    return ShardJobs(jobs, sizes)


def _cut_shards(
    pieces: list[Piece],
    positions: Sequence[Positions],
    weights: Sequence[np.ndarray],
    projector: Projector,
    window: int,
) -> list[Shard]:
    shards = {}
    for index, pixels, nodata in load_pieces(pieces):
        rows, cols, classes = positions[index]
        valid = has_all_bands(pixels, nodata)
        covered, down, across = cover(valid, rows.astype(np.intp), cols.astype(np.intp), window)
        shards[index] = Shard(
            features=projector(pixels, covered),
            down=down.astype(np.uint16),
            across=across.astype(np.uint16),
            classes=classes,
            weights=weights[index],
        )
    return [_joined(run) for run in _runs([shards[index] for index in sorted(shards)])]


def _runs(shards: Sequence[Shard]) -> Iterator[list[Shard]]:
    """Yield consecutive shards that are small enough to be joined."""
    run: list[Shard] = []
    for shard in shards:
        if run and sum(len(member.features) for member in (*run, shard)) > _SHARD_PIXELS:
            yield run
            run = []
        run.append(shard)
    yield run


def _joined(shards: Sequence[Shard]) -> Shard:
    """Return one shard, in whose tables each one's indices count on from those before it."""
    moved = []
    pixels = columns = 0
    for shard in shards:
        moved.append(shard._replace(down=shard.down + pixels, across=shard.across + columns))
        pixels += len(shard.features)
        columns += len(shard.down)
    return Shard(*map(np.concatenate, zip(*moved, strict=True)))
