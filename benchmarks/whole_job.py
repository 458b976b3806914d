"""From a scene and polygons to a map: the last commit, beside a release and Orfeo ToolBox."""

import json
import os
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.features
import scipy.ndimage
import shapely

from benchmarks import scenes
from benchmarks.installations import installed
from benchmarks.measuring import ORFEO_THREADS, Cost, best_times, command, row
from hsiscale.grid import Grid
from hsiscale.labels.reading import read_labels
from hsiscale.options import LabelOptions

SIDE = 1160  # Of an EnMAP scene, near enough.
_SQUARES_A_CLASS = 15
_TURNS = 3
_POLYGONS = 20_000
_ORFEO = "Orfeo ToolBox's two commands"

Run = Callable[[], Cost]


def squares_file(path: Path) -> Path:
    """Squares of 3 × 3 pixels, as far inside the fields of each class as they fit."""
    truth = scenes.pines()[1][scenes.mirrored(0, SIDE)][:, scenes.mirrored(0, SIDE)]
    rng = np.random.default_rng(0)
    boxes, classes = [], []
    for code in range(1, truth.max() + 1):
        inside = scipy.ndimage.binary_erosion(truth == code, np.ones((3, 3)))
        places = np.argwhere(inside if inside.any() else truth == code)
        for y, x in rng.choice(places, _SQUARES_A_CLASS, replace=False):
            corners = scenes.TRANSFORM @ (x - 1, y + 2), scenes.TRANSFORM @ (x + 2, y - 1)
            boxes.append(shapely.box(*np.ravel(corners)))
            classes.append(code)
    columns = [np.array(classes, np.int32)]
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(boxes),
        columns,
        ["class"],
        geometry_type="Polygon",
        crs=scenes.CRS,
    )
    return path


def orfeo(scene: Path, labels: Path) -> Cost:
    model = scene.with_name("forest.otb")
    train = ["otbcli_TrainImagesClassifier", "-io.il", scene, "-io.vd", labels, "-io.out", model]
    train += ["-sample.vfn", "class", "-sample.vtr", 0.3]
    train += ["-classifier", "rf", "-classifier.rf.max", 20]
    apply = ["otbcli_ImageClassifier", "-in", scene, "-model", model, "-ram", 1024]
    apply += ["-out", scene.with_name("otb.tif"), "uint8"]
    costs = [command(line, **ORFEO_THREADS) for line in (train, apply)]
    return Cost(sum(cost.seconds for cost in costs), max(cost.gibibytes for cost in costs))


def in_turns(work: str, ours: Run, peers: Mapping[str, Run]) -> None:
    """The runs take turns, and the best of each counts."""
    os.sync()
    turns = [[run() for run in (ours, *peers.values())] for _ in range(_TURNS)]
    cost, *others = map(min, zip(*turns, strict=True))
    for name, peer in zip(peers, others, strict=True):
        row(work, name, cost, f"{peer.seconds:.1f} s", f"{peer.seconds / cost.seconds:.2f}×")


def classify(folder: Path, release: str) -> None:
    labels = squares_file(folder / "squares.shp")
    options = ["--labels", labels, "-o", folder / "map.tif", "--overwrite", "--threads", 2]

    def run(commit: str, scene: Path, is_first: bool) -> Cost:
        with tempfile.TemporaryDirectory() as empty:
            cache = empty if is_first else str(folder / f"kernels-{commit}")
            line = [installed(folder, commit).program, "classify", scene, *options]
            return command(line, NUMBA_CACHE_DIR=cache)

    def compare(work: str, scene: Path, is_first: bool = False) -> None:
        ours, earlier = (partial(run, commit, scene, is_first) for commit in ("HEAD", release))
        peers = {release: earlier, _ORFEO: partial(orfeo, scene, labels)}
        in_turns(work, ours, peers)

    tiff, envi = folder / "enmap.tif", folder / "enmap.img"
    compare("`classify`, a TIFF of planes", scenes.geotiff(tiff, SIDE, **scenes.PLANES))
    compare("The same, a first run", tiff, is_first=True)
    compare("`classify`, a TIFF of pixels", scenes.geotiff(tiff, SIDE, **scenes.TILED))
    compare("`classify`, ENVI BIL", scenes.envi(envi, SIDE, "bil"))
    compare("`classify`, a Deflate COG", scenes.geotiff(tiff, SIDE, **scenes.COG))
    tiff.unlink()
    envi.unlink()


def predict(folder: Path, release: str, side: int) -> None:
    """Each commit maps with the model that it trains by default."""
    scene = scenes.geotiff(folder / "scene.tif", side, **scenes.PLANES)
    labels = squares_file(folder / "squares.shp")
    runs = {}
    for commit in ("HEAD", release):
        program, model = installed(folder, commit).program, folder / f"{commit}.npz"
        command([program, "train", scene, "--labels", labels, "-o", model, "--overwrite"])
        options = ["--model", model, "-o", folder / "map.tif", "--overwrite", "--threads", 2]
        runs[commit] = partial(command, [program, "predict", scene, *options])
    in_turns(f"`predict`, {side} × {side} in planes", runs.pop("HEAD"), runs)
    scene.unlink()


def many_polygons(folder: Path) -> None:
    """From the file to labelled pixels, beside burning shapes that are already in memory."""
    grid = Grid(4096, 4096, scenes.TRANSFORM, rasterio.CRS.from_string(scenes.CRS).to_wkt())
    rng = np.random.default_rng(0)
    cells = rng.choice((grid.height // 8) ** 2, _POLYGONS, replace=False)
    rows, cols = 8 * np.array(np.divmod(cells, grid.height // 8)) + rng.uniform(
        3, 5, (2, _POLYGONS)
    )
    shapes = shapely.buffer(shapely.points(*scenes.TRANSFORM @ (cols, rows)), 40, quad_segs=2)
    classes = rng.integers(1, 17, _POLYGONS, np.int32)
    path = str(folder / "many.gpkg")
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), [classes], ["class"], geometry_type="Polygon", crs=scenes.CRS
    )
    ours, peer = best_times(
        {
            "ours": lambda: read_labels([(path, [(0, grid)])], LabelOptions()),
            "peer": lambda: rasterio.features.rasterize(
                zip(shapes, classes, strict=True), grid.window.shape, transform=grid.transform
            ),
        }
    ).values()
    ratio = f"{ours / peer:.1f} of it"
    work = f"Reading {_POLYGONS:,} small polygons"
    row(work, "one `rasterize` of them", f"{ours:.2f} s", f"{peer:.2f} s", ratio)


def live_map(folder: Path, release: str) -> None:
    """The median of seven new polygons, in QGIS on a virtual screen. It needs root."""
    from tests.system.qgis_desktop import run_in_qgis

    scene = scenes.geotiff(folder / "enmap.tif", SIDE, **scenes.TILED)
    labels = squares_file(folder / "squares.shp")
    os.sync()
    seconds = {}
    for commit in (release, "HEAD"):  # Each has its own script, since the plugins differ.
        _, source, program = installed(folder, commit)
        home = Path(tempfile.mkdtemp(dir=folder))
        command([program, "qgis-plugin", "-o", home / "hsiscale.zip"])
        variables = {"SCENE": str(scene), "LABELS": str(labels)}
        run_in_qgis(source / "benchmarks/live_in_qgis.py", home, variables)
        seconds[commit] = np.median(json.loads((home / "seconds.json").read_text()))
    draft = seconds.pop("HEAD")
    finals, agreements = np.transpose(json.loads((home / "finals.json").read_text()))
    for work, ours in [
        (f"The live map's draft, at least {agreements.min():.1%} as the final map", draft),
        ("The final live map", np.median(finals)),
    ]:
        for name, peer in (seconds | {_ORFEO: orfeo(scene, labels).seconds}).items():
            row(work, name, f"{ours:.2f} s", f"{peer:.2f} s", f"{peer / ours:.1f}×")
    scene.unlink()
