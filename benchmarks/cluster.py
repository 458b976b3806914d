"""Where the client and the scheduler saturate. Prints the table in docs/clusters.md.

The rows marked as simulated use real Dask workers whose tasks sleep; see `benchmarks.sleeping`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
from distributed import Client
from threadpoolctl import threadpool_limits

import hsiscale
from benchmarks import scenes, sleeping
from benchmarks.measuring import best_time, hardware, header, row
from hsiscale.engine.scheduling import Job
from hsiscale.model.file import open_model
from hsiscale.options import MapFiles, MapOptions, Replacing, SceneOptions
from hsiscale.prediction import tiling
from hsiscale.prediction.layers import CLASSES
from hsiscale.prediction.maps import Prediction, prepare_prediction, write_maps
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.opening import open_one
from hsiscale.storage.journal import Journal
from hsiscale.storage.outputs import workspace
from hsiscale.training.learners import committee
from hsiscale.training.learners.rounds import Rounds, ShardJobs
from hsiscale.workflow.predicting import predict
from hsiscale.writers import blocks, encoding
from hsiscale.writers.rasters import BlockLayout

BATCH_SLOTS = 16
WORKER_THREADS = 16
SHARDS = 1024
ROUNDS = 6


class Sizes(NamedTuple):
    scene_side: int  # Of the one real scene, which is also each scene of the batch.
    batch_scenes: int
    mosaic_side: int  # In scenes, for the real workers.
    large_side: int
    labels: int
    slots: tuple[int, ...]
    training: dict[str, object]


FULL = Sizes(
    scene_side=1024,
    batch_scenes=200,
    mosaic_side=3,
    large_side=32_768,
    labels=10_000_000,
    slots=(64, 256),
    training={},
)
QUICK = Sizes(
    scene_side=512,
    batch_scenes=10,
    mosaic_side=2,
    large_side=4096,
    labels=100_000,
    slots=(16,),
    training={"width": 1.0, "whitening": "mnf", "decay": 0.002, "iterations": 3},
)


class TrainingCosts(NamedTuple):
    """A label's time and memory, and what goes out and comes back in a round."""

    label_seconds: float
    label_bytes: float
    trials: object
    gradient_size: int


def measure_mapping(prediction: Prediction) -> sleeping.MappingCosts:
    """Time each step of a class map of the real scene, on this thread."""
    scene, predictor = prediction.scene, prediction.predictor
    whole = scene.grid.window
    shape = tiling.chunk_shape(scene, predictor, None, with_probabilities=False)
    tiles = tiling.plan_tiles(scene, predictor.halo, shape, prediction.extent)
    pieces = [scene.piece(tile.window, predictor.bands) for tile in tiles]
    layout = BlockLayout.of(prediction.raster(CLASSES, "map.tif"))
    classes = np.empty((1, *whole.shape), layout.dtype)

    def classify() -> None:
        for area, (values,) in tiling.TileTask(scene, predictor, (CLASSES,)).predict(pieces, tiles):
            area.cut(classes)[...] = values

    predict_seconds = best_time(classify, 2)
    block = classes[:, : layout.side, : layout.side].copy()
    block_window = next(whole.tiles(layout.side, layout.side))

    def finish_block() -> None:
        blocks.count_classes(layout, block)
        encoding.encode_block(layout, block)
        blocks.halve_classes(block, layout.nodata)

    def pass_fragment() -> None:
        encoding.unpack_fragment(layout, block_window, encoding.pack_fragment(layout, block))

    return sleeping.MappingCosts(
        predict_seconds=predict_seconds / whole.size,
        block_seconds=best_time(finish_block) / block.size,
        block_bytes=len(encoding.encode_block(layout, block)) / block.size,
        fragment_seconds=best_time(pass_fragment) / block.size,
        fragment_bytes=len(encoding.pack_fragment(layout, block)) / block.size,
    )


def measure_training(settings: dict[str, object]) -> TrainingCosts:
    """Train the default model on Indian Pines, and time a shard of its first round."""
    with mock.patch.object(committee, "trial_terms", wraps=committee.trial_terms) as term:
        hsiscale.Rank1FNN(**settings).fit(scenes.pines()[0], scenes.training_labels())
    shard, trials = term.call_args_list[0].args
    labels = len(shard.classes)
    return TrainingCosts(
        label_seconds=best_time(lambda: committee.trial_terms(shard, trials)) / labels,
        label_bytes=sum(column.nbytes for column in shard) / labels,
        trials=trials,
        gradient_size=committee.trial_terms(shard, trials).size,
    )


@contextmanager
def cluster(workers: int, threads: int, folder: Path) -> Iterator[Client]:
    """The scheduler has a process of its own, as on a real cluster."""
    file = folder / f"{time.time_ns()}.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(file)]
    worker = ["worker", "--no-nanny", "--memory-limit", "0", "--nthreads", str(threads)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.getcwd()}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *line, *common],
            env=environment,
            stderr=subprocess.DEVNULL,
        )
        for line in [["scheduler", "--port", "0"], *[worker] * workers]
    ]
    try:
        with Client(scheduler_file=str(file)) as client:
            client.wait_for_workers(workers)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@contextmanager
def simulated_cluster(slots: int, costs: sleeping.MappingCosts, folder: Path) -> Iterator[None]:
    with cluster(slots // WORKER_THREADS, WORKER_THREADS, folder) as client:
        client.run(sleeping.install, costs)
        yield


class Spent(NamedTuple):
    """Seconds on the clock, and of processor time."""

    clock: float
    client: float
    scheduler: float
    workers: float

    def __str__(self) -> str:
        return f"{self.clock:.2f} s; client {self.client:.2f} s, scheduler {self.scheduler:.2f} s"


def spent(work: Callable[[], object], repeats: int = 3) -> Spent:
    """Those of the fastest run."""
    client = Client.current()

    def elsewhere() -> np.ndarray:
        workers = sum(client.run(time.process_time).values())
        return np.array([client.run_on_scheduler(time.process_time), workers])

    runs = []
    for _ in range(repeats):
        before = elsewhere()
        start = np.array([time.perf_counter(), time.process_time()])
        work()
        here = np.array([time.perf_counter(), time.process_time()]) - start
        runs.append(Spent(*here, *(elsewhere() - before)))
    return min(runs)


def map_scene(prediction: Prediction, height: int, width: int, folder: Path) -> None:
    """Map a scene of this size, from planning to the finished COG. Only sleepers can read it."""
    grid = replace(prediction.scene.grid, height=height, width=width)
    prediction = replace(
        prediction, scene=replace(prediction.scene, grid=grid), extent=Extent(grid.window)
    )
    target = str(folder / "large.tif")
    Path(target).unlink(missing_ok=True)
    with workspace(target) as scratch:
        write_maps(prediction, {CLASSES: target}, scratch)


def map_files(pattern: str, model: Path, files: MapFiles) -> None:
    options = SceneOptions(), files, MapOptions(), Replacing(overwrite=True)
    if failed := predict([pattern], str(model), *options)["failed"]:
        raise RuntimeError(failed)


def spent_on_a_round(costs: TrainingCosts, labels: int, folder: Path) -> Spent:
    shard = sleeping.Shard(labels / SHARDS * costs.label_seconds, costs.gradient_size)
    shards = ShardJobs(
        jobs=[Job(list, ((shard,),))] * SHARDS,
        sizes=[round(labels / SHARDS * costs.label_bytes)] * SHARDS,
    )
    journal = Journal(folder / f"{time.time_ns()}.resume", {})
    with Rounds(SimpleNamespace(digest=str), lambda: shards, journal) as rounds:

        def run_round() -> None:
            unseen_weights = [np.array([len(journal)])]
            rounds.total(sleeping.shard_term, costs.trials, unseen_weights)

        return spent(run_round, ROUNDS)


def processor_ratio(sizes: Sizes, tile: Path, model: Path, folder: Path) -> None:
    """Two real workers, which share the client's disk."""
    mosaic = scenes.virtual_mosaic(folder, tile, sizes.mosaic_side, sizes.mosaic_side)
    classes = MapFiles(output=str(folder / "map.tif"))
    probabilities = replace(classes, probabilities=str(folder / "chances.tif"))
    with cluster(workers=2, threads=1, folder=folder):
        for what, maps in [("with `--probabilities`", probabilities), ("for classes", classes)]:
            map_files(str(tile), model, maps)  # Loads the kernels, and leaves little to replace.
            cost = spent(partial(map_files, mosaic, model, maps), repeats=1)
            ratio = f"{cost.workers / cost.client:.0f}×"
            title = f"Real: workers' processor time over the client's, {what}"
            row(title, ratio, f"{cost}, workers {cost.workers:.1f} s")


def large_jobs(
    sizes: Sizes, prediction: Prediction, mapping: sleeping.MappingCosts, folder: Path
) -> None:
    training = measure_training(sizes.training)
    side = sizes.large_side
    for slots in sizes.slots:
        with simulated_cluster(slots, mapping, folder):
            Client.current().run(sleeping.record_in, Path(tempfile.mkdtemp(dir=folder)))
            map_scene(prediction, side, side, folder)
            cost = spent(partial(map_scene, prediction, side, side, folder))
            row(
                f"Simulated: efficiency on {slots} slots, {side**2 / 1e9:.2f} billion pixels",
                f"{mapping.ideal_seconds(side**2, slots) / cost.clock:.0%}",
                f"{cost}, workers {cost.workers:.1f} s",
            )
            cost = spent_on_a_round(training, sizes.labels, folder)
            title = f"Simulated: a round on {sizes.labels:,} labels, on {slots} slots"
            row(title, f"{cost.clock:.2f} s", cost)


def small_scenes(
    sizes: Sizes, prediction: Prediction, mapping: sleeping.MappingCosts, model: Path, folder: Path
) -> None:
    """The batch is the whole of `predict`, with real samples of each scene to check its values."""
    down, across = sizes.batch_scenes // 10, 10
    pattern = scenes.virtual_mosaic(folder, Path(prediction.scene.files[0]), down, across)
    (folder / "maps").mkdir()
    with simulated_cluster(BATCH_SLOTS, mapping, folder):
        side = sizes.scene_side
        alone = spent(partial(map_scene, prediction, down * side, across * side, folder), 2)
        batch = spent(partial(map_files, pattern, model, MapFiles(output=f"{folder}/maps/")), 2)
    row(
        f"Simulated: {sizes.batch_scenes} scenes of {side} × {side} on {BATCH_SLOTS} slots, "
        "beside one scene of the same pixels",
        f"{batch.clock / alone.clock:.2f}×",
        f"{batch}, workers {batch.workers:.1f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="real, large, batch; all by default")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--folder", type=Path, help="for scratch files: 2 GB")
    arguments = parser.parse_args()
    sizes = QUICK if arguments.quick else FULL
    print(hardware())
    threadpool_limits(1)  # As the command does.
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name).resolve()
        tile = scenes.envi(folder / "tile.img", sizes.scene_side, "bip")
        model = scenes.model_file(folder, "paper")
        scene = open_one(tile, SceneOptions())
        prediction = prepare_prediction(
            open_model(model), scene, MapOptions(), Extent(scene.grid.window), [CLASSES]
        )
        mapping = measure_mapping(prediction)
        print(f"A pixel takes {mapping.ideal_seconds(1, 1) * 1e9:.0f} ns on one thread.")
        header("Work", "Measured", "On the clock; processor time")
        parts = {
            "real": lambda: processor_ratio(sizes, tile, model, folder),
            "large": lambda: large_jobs(sizes, prediction, mapping, folder),
            "batch": lambda: small_scenes(sizes, prediction, mapping, model, folder),
        }
        for part in arguments.parts or parts:
            parts[part]()


if __name__ == "__main__":
    main()
