"""`classify`, from a scene and polygons to a map, beside Orfeo ToolBox's two commands."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import scipy.ndimage
import shapely

from benchmarks import scenes
from benchmarks.measuring import HSISCALE, ORFEO_THREADS, Cost, command, row

SIDE = 1160  # Of an EnMAP scene, near enough.
_SQUARES_A_CLASS = 15
_TURNS = 3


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


def _orfeo(scene: Path, labels: Path) -> Cost:
    model = scene.with_name("forest.otb")
    train = ["otbcli_TrainImagesClassifier", "-io.il", scene, "-io.vd", labels, "-io.out", model]
    train += ["-sample.vfn", "class", "-sample.vtr", 0.3]
    train += ["-classifier", "rf", "-classifier.rf.max", 20]
    apply = ["otbcli_ImageClassifier", "-in", scene, "-model", model, "-ram", 1024]
    apply += ["-out", scene.with_name("otb.tif"), "uint8"]
    costs = [command(line, **ORFEO_THREADS) for line in (train, apply)]
    return Cost(sum(cost.seconds for cost in costs), max(cost.gibibytes for cost in costs))


def classify(folder: Path) -> None:
    """The three take turns, and the best of each counts."""
    if not shutil.which("otbcli_ImageClassifier"):
        print("Orfeo ToolBox is not installed, so `classify` has no peer.", file=sys.stderr)
        return
    scene = scenes.geotiff(folder / "enmap.tif", SIDE, **scenes.TILED)
    labels = squares_file(folder / "squares.shp")
    os.sync()
    line = [*HSISCALE, "classify", scene, "--labels", labels, "-o", folder / "map.tif"]
    line += ["--overwrite", "--threads", 2]
    with tempfile.TemporaryDirectory() as cache:
        first = command(line, NUMBA_CACHE_DIR=cache)
    turns = [
        (command(line), command([*line, "--no-estimate"]), _orfeo(scene, labels))
        for _ in range(_TURNS)
    ]
    whole, no_estimate, orfeo = map(min, zip(*turns, strict=True))
    peer = "Orfeo ToolBox's two commands"
    for work, cost, target in (
        ("`classify`", whole, "2×"),
        ("With `--no-estimate`", no_estimate, "4×"),
    ):
        row(
            work,
            peer,
            cost,
            f"{orfeo.seconds:.1f} s",
            f"{orfeo.seconds / cost.seconds:.1f}×",
            target,
        )
    extra = f"+{first.seconds - whole.seconds:.0f} s"
    row(
        "The first run ever, which compiles",
        "a later run",
        first,
        f"{whole.seconds:.1f} s",
        extra,
        "",
    )
    scene.unlink()
