"""Whole commands, from a file to a COG, on two threads."""

import os
import pickle
import shutil
import sys
from pathlib import Path

import dask
import numpy as np
import pyogrio.raw
import rasterio
import shapely
from sklearn.ensemble import RandomForestClassifier

import hsiscale
from benchmarks import scenes
from benchmarks.measuring import HSISCALE, ORFEO_THREADS, Cost, best_time, command, row

PEERS = [sys.executable, "-m", "benchmarks.peers"]


def predict(scene: object, model: Path, repeats: int = 2, **environment: str) -> Cost:
    options = ["--model", model, "-o", model.with_name("map.tif"), "--overwrite", "--threads", 2]
    return command([*HSISCALE, "predict", scene, *options], repeats, **environment)


def against_forests(folder: Path, side: int) -> None:
    scene = scenes.geotiff(folder / "scene.tif", side, **scenes.TILED)
    os.sync()
    paper, auto = (scenes.model_file(folder, preset) for preset in ("paper", "auto"))
    ours = {"paper": predict(scene, paper, 3), "auto": predict(scene, auto, 3)}
    titles = {
        "paper": f"{side} × {side} GeoTIFF to COG, the paper's network",
        "auto": "The same, the default model",
    }
    labels = scenes.training_labels().values
    rows, cols = np.nonzero(labels)
    peers = [("auto", "a scikit-learn forest under `map_blocks`", _sklearn)]
    if shutil.which("otbcli_ImageClassifier"):
        peers[:0] = [(preset, "Orfeo ToolBox's forest", _otb) for preset in ours]
    else:
        print("Orfeo ToolBox is not installed, so its rows are missing.", file=sys.stderr)
    times = {run: run(scene, rows, cols, labels[rows, cols]) for run in {peer[2] for peer in peers}}
    for preset, name, run in peers:
        ratio = times[run] / ours[preset].seconds
        row(titles[preset], name, ours[preset], f"{times[run]:.0f} s", f"{ratio:.1f}×")
    scene.unlink()


def _sklearn(scene: Path, rows: np.ndarray, cols: np.ndarray, classes: np.ndarray) -> float:
    spectra, model = scenes.pines()[0].values[:, rows, cols].T, scene.with_name("forest.pickle")
    model.write_bytes(
        pickle.dumps(RandomForestClassifier(100, random_state=0).fit(spectra, classes))
    )
    return command([*PEERS, "forest", scene, model, scene.with_name("forest.tif")]).seconds


def _otb(scene: Path, rows: np.ndarray, cols: np.ndarray, classes: np.ndarray) -> float:
    """Only the classification is timed. It writes a plain GeoTIFF, which is less than a COG."""
    points, model = scene.with_name("points.shp"), scene.with_name("forest.otb")
    places = shapely.points(*rasterio.transform.xy(scenes.TRANSFORM, rows, cols))
    fields = [classes.astype(np.int32)], ["class"]
    pyogrio.raw.write(
        str(points), shapely.to_wkb(places), *fields, geometry_type="Point", crs=scenes.CRS
    )
    small = scenes.geotiff(scene.with_name("small.tif"), 256)
    options = ["-io.il", small, "-io.vd", points, "-io.out", model]
    options += ["-sample.vfn", "class", "-sample.vtr", 0, "-sample.bm", 0]
    options += ["-classifier", "rf", "-classifier.rf.max", 20]
    command(["otbcli_TrainImagesClassifier", *options])
    options = ["-model", model, "-out", scene.with_name("otb.tif"), "uint8", "-ram", 1024]
    return command(["otbcli_ImageClassifier", "-in", scene, *options], **ORFEO_THREADS).seconds


def formats(folder: Path, side: int) -> None:
    """Each file is in the page cache. The kernel's time is that of predicting in memory."""
    paper, cube = scenes.model_file(folder, "paper"), scenes.in_memory(min(side, 2048))
    model = hsiscale.load_model(paper)
    place = folder / "formats"

    def turn(scene: Path) -> tuple[float, float, Cost]:
        with dask.config.set(num_workers=2):
            kernel = best_time(lambda: model.predict(cube).values, 1) * side**2 / cube[0].size
        return command([*PEERS, "read", scene]).seconds, kernel, predict(scene, paper, 1)

    layouts = {
        "Deflate COG": lambda: scenes.geotiff(place / "a.tif", side, zlevel=1, **scenes.COG),
        "Striped LZW GeoTIFF": lambda: scenes.geotiff(place / "a.tif", side, compress="lzw"),
        **{
            f"ENVI {order.upper()}": lambda order=order: scenes.envi(place / "a.img", side, order)
            for order in ("bsq", "bil", "bip")
        },
        "Zarr": lambda: _zarr(place, side),
    }
    for name, make in layouts.items():
        place.mkdir()
        scene = make()
        os.sync()  # Writing it out would slow the first runs.
        reading, kernel, ours = map(min, zip(*(turn(scene) for _ in range(3)), strict=True))
        floor = f"{reading:.1f} + {kernel:.1f} s"
        ratio = f"{ours.seconds / (reading + kernel):.2f} of it"
        row(f"{name} to COG", "reading it once, plus the kernel", ours, floor, ratio)
        shutil.rmtree(place)


def _zarr(place: Path, side: int) -> Path:
    source = scenes.envi(place / "a.img", side, "bsq")
    command([*HSISCALE, "convert", source, "-o", place / "a.zarr"])
    source.unlink()
    return place / "a.zarr"


def sparse_training(folder: Path) -> None:
    """The same 1,000 points, all inside the smaller scene, with the default settings."""
    tile, rng = scenes.envi(folder / "tile.img", 2304, "bsq"), np.random.default_rng(0)
    rows, cols = rng.integers(0, 4 * 2304, (2, 4000))
    truth = scenes.pines()[1][scenes.mirrored(0, 2304)][:, scenes.mirrored(0, 2304)]
    classes = truth[rows % 2304, cols % 2304]
    chosen = np.flatnonzero(classes)[:1000]
    points = scenes.points_file(folder / "points.csv", rows[chosen], cols[chosen], classes[chosen])
    options = ["--labels", points, "-o", folder / "sparse.npz", "--overwrite", "--threads", 2]
    small, large = (
        command([*HSISCALE, "train", scenes.virtual_mosaic(folder, tile, *shape), *options])
        for shape in ((4, 5), (10, 20))
    )
    work, ratio = "Training on 1,000 points in 1.06 billion pixels", large.seconds / small.seconds
    row(
        work,
        "a tenth of the scene",
        large,
        f"{small.seconds:.1f} s",
        f"{ratio:.2f} of it",
    )
    tile.unlink()


def clusters(folder: Path, side: int) -> None:
    tile = scenes.envi(folder / "tile.img", side // 4, "bsq")
    options = ["-o", folder / "clusters.tif", "--overwrite", "--threads", 2]
    small, large = (
        command([*HSISCALE, "cluster", scenes.virtual_mosaic(folder, tile, count, count), *options])
        for count in (4, 12)
    )
    row(f"`cluster` on {3 * side} × {3 * side}", "a ninth of the scene", large, small, "")
    tile.unlink()
