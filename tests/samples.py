"""Small scenes whose true classes are known, and ways to write and run them."""

import json
import os
import signal
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.features
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from click.testing import CliRunner

from hsiscale.cli.commands import make_app

ROOT = Path(__file__).parent.parent
CRS = "EPSG:32633"
TRANSFORM = rasterio.Affine(30, 0, 400_000, 0, -30, 5_800_000)
WAVELENGTHS = np.arange(400.0, 1000.0, 25.0)
FIXED = {"width": 1.0, "whitening": "mnf", "decay": 0.002, "hidden": 16, "iterations": 25}
QUICK = " ".join(f"--{name} {value}" for name, value in FIXED.items())


@dataclass
class Farm:
    pixels: np.ndarray  # (band, y, x) int16
    truth: np.ndarray
    train: np.ndarray

    @property
    def cube(self):
        return as_cube(self.pixels)


def farm(height=60, width=72, classes=4, noise=250, seed=0, field=12):
    """Square fields with smooth spectra, under noise that makes a pixel's neighbours useful."""
    rng = np.random.default_rng(seed)
    rows, cols = np.indices((height, width)) // field
    truth = ((rows * 3 + cols * (1 + rows % 2) + rows // classes) % classes + 1).astype(np.uint8)
    waves = rng.uniform(40, 200, (classes + 1, 1)), rng.uniform(0, 6, (classes + 1, 1))
    spectra = 2 * WAVELENGTHS + 1500 + 200 * np.sin(WAVELENGTHS / waves[0] + waves[1])
    pixels = spectra[truth].transpose(2, 0, 1) + rng.normal(0, noise, (24, height, width))
    train = truth * (rng.random(truth.shape) < 0.08)
    return Farm(np.ascontiguousarray(pixels, np.int16), truth, train)


def as_cube(pixels, wavelengths=WAVELENGTHS):
    _, height, width = pixels.shape
    coords = {
        "y": 5_800_000 - 30 * (np.arange(height) + 0.5),
        "x": 400_015 + 30.0 * np.arange(width),
    }
    if wavelengths is not None and len(wavelengths) == len(pixels):
        coords["wavelength"] = ("band", wavelengths)
    return xr.DataArray(pixels, coords, ("band", "y", "x")).rio.write_crs(CRS)


def write_tif(path, array, wavelengths=None, **profile):
    bands = array[None] if array.ndim == 2 else array
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile = {"crs": CRS, "transform": TRANSFORM, "dtype": bands.dtype} | shape | profile
    with rasterio.open(path, "w", "GTiff", **profile) as file:
        file.write(bands)
        for index, wavelength in enumerate(() if wavelengths is None else wavelengths, 1):
            file.update_tags(index, wavelength=wavelength, wavelength_units="nm")
    return path


def write_envi(path, pixels, interleave="bsq", offset=0, extra="", encoding="utf-8"):
    order = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    Path(path).write_bytes(b"\7" * offset + pixels.transpose(order).tobytes())
    code = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12}[pixels.dtype.str[1:]]
    bands, lines, samples = pixels.shape
    header = (
        f"ENVI\n{extra}\nsamples = {samples}\nlines = {lines}\nbands = {bands}\n"
        f"header offset = {offset}\ndata type = {code}\ninterleave = {interleave}\n"
        f"byte order = {int(pixels.dtype.str[0] == '>')}\n"
    )
    if "map info" not in extra:
        header += "map info = {UTM, 1, 1, 400000, 5800000, 30, 30, 33, North, WGS-84}\n"
    Path(path).with_suffix(".hdr").write_text(header, encoding)
    return path


def write_vector(path, shapes, crs=CRS, layer=None, **fields):
    columns = [
        np.array(v, object if any(isinstance(x, str) for x in v) else None) for v in fields.values()
    ]
    kind = "Unknown" if not str(path).endswith(".shp") else shapes[0].geom_type
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(shapes),
        columns,
        list(fields),
        crs=crs,
        layer=layer,
        geometry_type=kind,
    )
    return path


def box(top, bottom, left, right):
    """A polygon round these rows and columns."""
    return shapely.box(
        400_000 + 30 * left, 5_800_000 - 30 * bottom, 400_000 + 30 * right, 5_800_000 - 30 * top
    )


def point(row, col):
    return box(row, row + 1, col, col + 1).centroid


def read(path):
    with rasterio.open(path) as file:
        return file.read(1) if file.count == 1 else file.read()


def run(line, *more, code=0):
    result = CliRunner().invoke(
        make_app(line.split()[:1]), [*line.split(), *map(str, more)], catch_exceptions=False
    )
    assert result.exit_code == code, result.output
    return result


def run_json(line, *more, code=0):
    return json.loads(run(line, *more, "--json", code=code).stdout)


def refused(line, *more):
    """The message of a command that must exit 2 and leave the folder as it was."""
    before = sorted(Path().rglob("*"))
    message = run(line, *more, "--quiet", code=2).stderr
    assert sorted(Path().rglob("*")) == before
    return message


def interrupted(monkeypatch, line, module, name, after):
    """Run a command, and stop it at a call of a function. Returns the list of later calls."""
    calls, original = [], getattr(module, name)

    def counted(*args):
        calls.append(1)
        if len(calls) == after and not resumed:
            signal.raise_signal(signal.SIGTERM)
        return original(*args)

    resumed = False
    monkeypatch.setattr(module, name, counted)
    assert "--resume" in run(line, code=143).stderr and not Path("map.tif").exists()
    resumed = True
    calls.clear()
    return calls


def symlink(target, name):
    """Make a symbolic link, or skip the test where none can be made."""
    with suppress(OSError):
        os.symlink(target, name)
    if not os.path.islink(name):
        pytest.skip("this system makes no symbolic links for this user")


def needs_gdal_with_blosc():
    if sys.platform == "win32":
        pytest.skip("rasterio's GDAL for Windows is built without Blosc")


@dataclass
class Town:
    """Plots far smaller than the pixels, whose light adds up."""

    pixels: np.ndarray  # (band, y, x) int16, as reflectance × 10,000
    fine: np.ndarray  # The classes, at `PARTS` to a pixel's side.
    fractions: np.ndarray  # (class, y, x)

    NAMES = ("crop", "forest", "town", "water")
    PARTS = 4

    @property
    def cube(self):
        return as_cube(self.pixels)

    @staticmethod
    def reflectance(wavelengths):
        """(class, wavelength), at any wavelengths."""
        levels, periods = np.array([[0.3, 0.25, 0.3, 0.1], [45, 70, 110, 160]])[..., None]
        return levels * (1 + 0.5 * np.sin(np.asarray(wavelengths) / periods))

    def write_library(self, path, factor=10_000, wavelengths=WAVELENGTHS, classes=NAMES):
        lines = [",".join(["name", "class", *map(str, wavelengths)])]
        for name, spectrum in zip(self.NAMES, self.reflectance(wavelengths), strict=True):
            for number, gain in enumerate((1.0, 1.1, 1.25) if name in classes else ()):
                values = map(str, factor * gain * spectrum)
                lines.append(",".join([f"{name} {number}", name, *values]))
        Path(path).write_text("\n".join(lines))
        return path

    def write_survey(self, path, rows=24):
        """Polygons of the plots in the top rows."""
        grid = TRANSFORM @ rasterio.Affine.scale(1 / self.PARTS)
        shapes = list(rasterio.features.shapes(self.fine[: rows * self.PARTS], transform=grid))
        names = [self.NAMES[int(code) - 1] for _, code in shapes]
        polygons = [shapely.geometry.shape(shape) for shape, _ in shapes]
        return write_vector(path, polygons, **{"class": names})


def town(height=60, width=72):
    rng = np.random.default_rng(0)
    parts = Town.PARTS
    plots = rng.integers(1, 5, (height * parts // 5 + 1, width * parts // 7 + 1), "u1")
    fine = plots.repeat(5, axis=0).repeat(7, axis=1)[: height * parts, : width * parts]
    by_part = np.equal.outer([1, 2, 3, 4], fine).reshape(4, height, parts, width, parts)
    fractions = by_part.mean(axis=(2, 4))
    light = np.tensordot(Town.reflectance(WAVELENGTHS).T, fractions, 1)
    pixels = 10_000 * light + rng.normal(0, 30, light.shape)
    return Town(pixels.astype(np.int16), np.ascontiguousarray(fine), fractions)
