"""Where the client and the scheduler saturate. Prints the table in docs/clusters.md.

The rows marked as simulated use real Dask workers whose tasks sleep; see `benchmarks.sleeping`.
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import hsiscale
from benchmarks import scenes, sleeping
from benchmarks.measuring import best_time, hardware, header, row
from hsiscale.engine.cluster import resources
from hsiscale.engine.scheduling import Job
from hsiscale.model.store import open_model
from hsiscale.options import MapFiles, MapOptions, Replacing, SceneOptions
from hsiscale.prediction import tiling
from hsiscale.prediction.maps import Prediction, prepare_prediction, write_maps
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.opening import open_one
from hsiscale.storage.journal import Journal
from hsiscale.storage.outputs import workspace
from hsiscale.training.learners import committee
from hsiscale.training.learners.rounds import Rounds, ShardJobs
from hsiscale.workflow.predicting import predict
from hsiscale.writers import blocks, encoding
from hsiscale.writers.rasters import Layout

BATCH_SLOTS = 16
TARGET_SLOTS = 64
SHARDS = 1024
ROUNDS = 3


class Sizes(NamedTuple):
    scene_side: int  # Of the one real scene, which is also each scene of the batch.
    batch_scenes: int
    mosaic_side: int  # In scenes, for the real workers.
    large_side: int
    labels: int
    slots: tuple[int, ...]
    workers: int  # Processes, among which the slots are shared.
    training: dict[str, object]


FULL = Sizes(
    scene_side=1024,
    batch_scenes=200,
    mosaic_side=3,
    large_side=32_768,
    labels=10_000_000,
    slots=(TARGET_SLOTS, 256),
    workers=4,
    training={},
)
QUICK = Sizes(
    scene_side=512,
    batch_scenes=10,
    mosaic_side=2,
    large_side=4096,
    labels=100_000,
    slots=(TARGET_SLOTS,),
    workers=1,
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
    layout = Layout.of(prediction.raster("classes", "map.tif"))
    classes = np.empty((1, *whole.shape), layout.dtype)

    def classify() -> None:
        for area, (values,) in tiling.TileTask(scene, predictor, ("classes",)).predict(
            pieces, tiles
        ):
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
def simulated_cluster(slots: int, workers: int, costs: sleeping.MappingCosts) -> Iterator[None]:
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=slots // workers,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(sleeping.install, costs)
        yield


def seconds_to_map(prediction: Prediction, height: int, width: int, folder: Path) -> float:
    """Time a scene of this size, from planning to the finished COG. Only sleepers can read it."""
    grid = replace(prediction.scene.grid, height=height, width=width)
    prediction = replace(
        prediction, scene=replace(prediction.scene, grid=grid), extent=Extent(grid.window)
    )
    target = str(folder / "large.tif")
    start = time.perf_counter()
    with workspace(target) as scratch:
        write_maps(prediction, {"classes": target}, scratch)
    return time.perf_counter() - start


def seconds_to_predict(pattern: str, model: Path, files: MapFiles) -> float:
    start = time.perf_counter()
    result = predict(
        [pattern],
        str(model),
        SceneOptions(),
        files,
        MapOptions(),
        Replacing(overwrite=True),
    )
    if result["failed"]:
        raise RuntimeError(result["failed"])
    return time.perf_counter() - start


def seconds_for_a_round(costs: TrainingCosts, labels: int, folder: Path) -> float:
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

        return best_time(run_round, ROUNDS)


def processor_ratio(sizes: Sizes, tile: Path, model: Path, folder: Path) -> None:
    """Two real workers. The client's time includes the scheduler's, which is in its process."""
    mosaic = scenes.virtual_mosaic(folder, tile, sizes.mosaic_side, sizes.mosaic_side)
    classes = MapFiles(output=str(folder / "map.tif"))
    probabilities = replace(classes, probabilities=str(folder / "chances.tif"))
    with resources(workers=2, threads=1):
        client = Client.current()

        def processor_seconds() -> np.ndarray:
            return np.array([sum(client.run(time.process_time).values()), time.process_time()])

        seconds_to_predict(str(tile), model, probabilities)  # Loads the kernels.
        for what, maps, target in [
            ("with `--probabilities`", probabilities, "10×"),
            ("for classes alone", classes, ""),
        ]:
            before = processor_seconds()
            seconds_to_predict(mosaic, model, maps)
            on_workers, on_client = processor_seconds() - before
            ratio = f"{on_workers / on_client:.1f}× ({on_workers:.1f} s, {on_client:.2f} s)"
            row(f"Real: workers' processor time over the client's, {what}", ratio, target)


def large_jobs(
    sizes: Sizes, prediction: Prediction, mapping: sleeping.MappingCosts, folder: Path
) -> None:
    training = measure_training(sizes.training)
    pixels = sizes.large_side**2
    for slots in sizes.slots:
        with simulated_cluster(slots, sizes.workers, mapping):
            seconds = seconds_to_map(prediction, sizes.large_side, sizes.large_side, folder)
            row(
                f"Simulated: efficiency on {slots} slots, {pixels / 1e9:.2f} billion pixels",
                f"{mapping.ideal_seconds(pixels, slots) / seconds:.0%} ({seconds:.1f} s)",
                "80%" if slots == TARGET_SLOTS else "",
            )
            seconds = seconds_for_a_round(training, sizes.labels, folder)
            ideal = sizes.labels * training.label_seconds / slots
            row(
                f"Simulated: efficiency on {slots} slots, a round on {sizes.labels:,} labels",
                f"{ideal / seconds:.0%} ({seconds:.2f} s)",
                "",
            )


def small_scenes(
    sizes: Sizes, prediction: Prediction, mapping: sleeping.MappingCosts, model: Path, folder: Path
) -> None:
    """The batch is the whole of `predict`, with real samples of each scene to check its values."""
    down, across = sizes.batch_scenes // 10, 10
    pattern = scenes.virtual_mosaic(folder, Path(prediction.scene.files[0]), down, across)
    (folder / "maps").mkdir()
    with simulated_cluster(BATCH_SLOTS, min(sizes.workers, 2), mapping):
        side = sizes.scene_side
        alone = seconds_to_map(prediction, down * side, across * side, folder)
        batch = seconds_to_predict(pattern, model, MapFiles(output=f"{folder}/maps/"))
    row(
        f"Simulated: {sizes.batch_scenes} scenes of {side} × {side} on {BATCH_SLOTS} slots, "
        "beside one scene of the same pixels",
        f"{batch / alone:.2f}× ({batch:.1f} s, {alone:.1f} s)",
        "2×",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--folder", type=Path, help="for scratch files: 2 GB")
    arguments = parser.parse_args()
    sizes = QUICK if arguments.quick else FULL
    print(hardware())
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name).resolve()
        tile = scenes.envi(folder / "tile.img", sizes.scene_side, "bip")
        model = scenes.model_file(folder, "paper")
        scene = open_one(tile, SceneOptions())
        prediction = prepare_prediction(
            open_model(model), scene, MapOptions(), Extent(scene.grid.window)
        )
        mapping = measure_mapping(prediction)
        print(f"A pixel takes {mapping.ideal_seconds(1, 1) * 1e9:.0f} ns on one thread.")
        header("Work", "Measured", "Target")
        processor_ratio(sizes, tile, model, folder)
        large_jobs(sizes, prediction, mapping, folder)
        small_scenes(sizes, prediction, mapping, model, folder)


if __name__ == "__main__":
    main()
