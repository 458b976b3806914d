"""Each format, killed or out of room at each step of its writing. It needs root, for the disk."""

import io
import multiprocessing
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import xarray as xr
from PIL import Image

import hsiscale
from hsiscale.cli.commands import make_app
from tests.samples import QUICK, box, run, write_tif, write_vector


def raster(path):
    with rasterio.open(path) as file:
        pixels, legend = file.read().tobytes(), file.tags()["HSISCALE_LEGEND"]
    sidecar = Path(f"{path}.aux.xml")
    assert not sidecar.exists() or ("crop" in sidecar.read_text()) == ("crop" in legend)
    return pixels, legend


def store(path):
    return {name: array.values.tobytes() for name, array in xr.open_zarr(path).items()}


def features(path):
    layers = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    frames = [pyogrio.read_dataframe(path, layer=name) for name in layers]
    return [(frame.to_csv(), str(getattr(frame, "crs", None))) for frame in frames]


def library(path):
    spectra = hsiscale.open_library(path)
    return spectra.values.tobytes(), spectra["name"].values.tolist()


def model(path):
    return hsiscale.load_model(path).describe()["id"]


def picture(path):
    return np.asarray(Image.open(path)).tobytes()


def page(path):
    text = Path(path).read_text()
    assert text.rstrip().endswith(("</html>", "</svg>"))
    return text.count("crop")


def archive(path):
    with zipfile.ZipFile(path) as file:
        return file.testzip(), file.namelist()


FINISH = "finish labels.tif -o", "finish labels.tif --merge crop=1,2 -o"
ZONAL = "zonal labels.tif --zones few.gpkg -o", "zonal labels.tif --zones plots.gpkg -o"
SPECTRA = "spectra scene.tif --labels few.gpkg -o", "spectra scene.tif --labels plots.gpkg -o"
# Each output, how to read it, and the commands that write an earlier one and a later one.
FORMATS = {
    "out.tif": (raster, FINISH),
    "out.zarr": (store, FINISH),
    "out.gpkg": (features, FINISH),
    "out.shp": (features, FINISH),
    "out.geojson": (features, FINISH),
    "cube.zarr": (store, ("convert labels.tif -o", "convert scene.tif -o")),
    "out.csv": (features, ZONAL),
    "out.xlsx": (features, ZONAL),
    "out.sli": (library, SPECTRA),
    "out.png": (picture, SPECTRA),
    "out.svg": (page, SPECTRA),
    "out.npz": (model, [f"train scene.tif --labels {name}.gpkg {QUICK} -o" for name in ("few", "plots")]),
    "out.html": (page, [f"assess {name}.tif --labels labels.tif --report" for name in ("labels", "crop")]),
    "out.zip": (archive, ("qgis-plugin -o",) * 2),
}  # fmt: skip
SQL_CHANGES = ("PRAGMA main", "PRAGMA journal_mode =", "BEGIN", "CREATE VIRTUAL", "COMMIT")
PRELOADED = [
    *("pytest", "pyogrio", "rioxarray", "zarr", "matplotlib.figure", "scipy.optimize"),
    *(f"hsiscale.workflow.{name}" for name in ("classifying", "finishing", "spectra", "zonal")),
]


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    with suppress(OSError), open("disk/filler", "wb", buffering=0) as filler:
        while filler.write(bytes(1 << 16)):
            pass


def run_into(fault, step, arguments, folder):
    """Run a command, and cause the fault before the nth step that puts a file in place."""
    os.chdir(folder)
    steps, connect = count(), sqlite3.connect

    def take_step(*_):
        if next(steps) == step:
            Path("reached").touch()
            fault()

    def watch(event, details):
        if event == "os.rename":
            is_step = any(Path(path).parent.name == "disk" for path in details[:2])
        else:
            is_writing = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)
            is_step = is_writing and os.path.basename(str(details[0])).startswith(("whole", "lock"))
        if is_step:
            take_step()

    def traced(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_trace_callback(lambda sql: sql.startswith(SQL_CHANGES) and take_step())
        return database

    sqlite3.connect = traced
    sys.addaudithook(watch)
    sys.stdout = io.StringIO()
    with open("said", "w", buffering=1) as sys.stderr:
        make_app()(arguments)


@pytest.fixture
def disk(files):
    os.mkdir("disk")
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "none", "disk"], check=True)
    yield Path("disk")
    subprocess.run(["umount", "--lazy", "disk"], check=True)


@pytest.mark.parametrize("name", FORMATS)
def test_an_output_is_the_earlier_one_or_the_later_whatever_stops_its_job(disk, farm, name):
    read, (earlier_line, later_line) = FORMATS[name]
    squares = [box(2, 8, left, left + 6) for left in (2, 14, 26, 38)]
    write_vector("plots.gpkg", squares, **{"class": ["crop", "oak", "ash", "elm"]})
    write_vector("few.gpkg", squares[2:], **{"class": ["ash", "elm"]})
    write_tif("labels.tif", farm.truth)
    run("finish labels.tif --merge crop=1,2 -o crop.tif")
    for folder, line in (("earlier", earlier_line), ("later", later_line)):
        os.mkdir(folder)
        if name == "out.gpkg":
            write_vector(f"{folder}/{name}", squares, layer="mine", plot=[1, 2, 3, 4])
        run(line, f"{folder}/{name}", "--overwrite")
    earlier, later = read(f"earlier/{name}"), read(f"later/{name}")
    output = disk / name
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)

    for fault in (kill, fill_the_disk):
        for step in count():
            for entry in disk.iterdir():
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
            shutil.copytree("earlier", disk, dirs_exist_ok=True)
            Path("reached").unlink(missing_ok=True)
            arguments = [*later_line.split(), str(output), "--overwrite", "--quiet"]
            job = context.Process(target=run_into, args=(fault, step, arguments, os.getcwd()))
            job.start()
            job.join()
            said = Path("said").read_text()
            (disk / "filler").unlink(missing_ok=True)
            if job.exitcode == 0:
                assert read(output) == later, step
            elif fault is fill_the_disk:
                assert job.exitcode == 2 and "No space left" in said, (step, said)
                assert read(output) == earlier, step
            elif output.exists():
                assert read(output) in (earlier, later), step
            else:  # No one rename can replace a set of parts or a store.
                assert output.suffix in (".shp", ".sli", ".zarr"), step
                run(later_line, output, "--overwrite")
                assert read(output) == later, step
            if not Path("reached").exists():
                break
        assert step > 1 and job.exitcode == 0
