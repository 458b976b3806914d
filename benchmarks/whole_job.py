"""`classify`, from a scene and polygons to a map, beside Orfeo ToolBox's two commands."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.features
import scipy.ndimage
import shapely

from benchmarks import scenes
from benchmarks.measuring import HSISCALE, ORFEO_THREADS, Cost, best_times, command, row
from hsiscale.grid import Grid
from hsiscale.labels.reading import read_labels
from hsiscale.options import LabelOptions

SIDE = 1160  # Of an EnMAP scene, near enough.
_SQUARES_A_CLASS = 15
_TURNS = 3
_POLYGONS = 20_000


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


def classify(folder: Path) -> None:
    """The runs take turns, and the best of each counts."""
    if not shutil.which("otbcli_ImageClassifier"):
        print("Orfeo ToolBox is not installed, so `classify` has no peer.", file=sys.stderr)
        return
    labels = squares_file(folder / "squares.shp")
    scene = folder / "enmap.tif"
    line = [*HSISCALE, "classify", scene, "--labels", labels, "-o", folder / "map.tif"]
    line += ["--overwrite", "--threads", 2]

    def first_run() -> Cost:
        with tempfile.TemporaryDirectory() as cache:
            return command(line, NUMBA_CACHE_DIR=cache)

    for layout, runs in [
        (scenes.TILED, {"`classify`": lambda: command(line), "The same, a first run": first_run}),
        (scenes.COG, {"`classify` on a Deflate COG": lambda: command(line)}),
    ]:
        scenes.geotiff(scene, SIDE, **layout)
        os.sync()
        turns = [[orfeo(scene, labels), *(run() for run in runs.values())] for _ in range(_TURNS)]
        peer, *ours = map(min, zip(*turns, strict=True))
        for work, cost in zip(runs, ours, strict=True):
            ratio = f"{peer.seconds / cost.seconds:.1f}×"
            row(work, "Orfeo ToolBox's two commands", cost, f"{peer.seconds:.1f} s", ratio)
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


def live_map(folder: Path) -> None:
    """The median of seven new polygons, in QGIS on a virtual screen. It needs root."""
    from tests.system.qgis_desktop import run_in_qgis

    home = Path(tempfile.mkdtemp(dir=folder))
    scene = scenes.geotiff(folder / "enmap.tif", SIDE, **scenes.TILED)
    labels = squares_file(folder / "squares.shp")
    command([*HSISCALE, "qgis-plugin", "-o", home / "hsiscale.zip"])
    os.sync()
    before = orfeo(scene, labels)
    script = Path(__file__).with_name("live_in_qgis.py")
    run_in_qgis(script, home, {"SCENE": str(scene), "LABELS": str(labels)})
    peer = min(before, orfeo(scene, labels)).seconds
    ours = np.median(json.loads((home / "seconds.json").read_text()))
    work = "From an edit to the redrawn live map, of 600 × 400"
    row(
        work,
        "Orfeo ToolBox's two commands",
        f"{ours:.2f} s",
        f"{peer:.1f} s",
        f"{peer / ours:.1f}×",
    )
    scene.unlink()
