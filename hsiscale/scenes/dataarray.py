"""DataArrays as scenes."""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.legend import MAX_CLASSES, Legend, parse_legend
from hsiscale.scenes.class_rasters import unlabelled_value
from hsiscale.scenes.coordinates import read_grid
from hsiscale.scenes.nodata import storable_nodata
from hsiscale.scenes.reader import Piece, Reader, WindowRead, take_bands
from hsiscale.scenes.scene import Scene, check_size

_Y = ("y", "lat", "latitude", "row", "rows", "line", "lines", "northing", "downtrack")
_X = ("x", "lon", "longitude", "col", "cols", "column", "sample", "samples", "easting",
      "crosstrack")  # fmt: skip
_WAVELENGTH = ("wavelength", "wavelengths", "wl", "wvl")
_BAND = ("band", "bands", *_WAVELENGTH, "channel", "channels", "class")


@dataclass(frozen=True)
class Axes:
    """The names of an array's dimensions. A raster of one band may have none for it."""

    band: Hashable | None
    y: Hashable
    x: Hashable
    modes: tuple[Hashable, ...] = ()

    def read(self, variable: xr.Variable, window: Window, bands: Sequence[int]) -> np.ndarray:
        low = min(bands)
        part = self.cut(variable, window, slice(low, max(bands) + 1))
        pixels = part.compute(scheduler="sync").values if part.chunks else part.values
        order = [part.dims.index(d) for d in (*self.modes, self.band, self.y, self.x) if d]
        pixels = pixels.transpose(order)
        count = max(bands) + 1 - low
        pixels = pixels.reshape(-1, *window.shape)
        return take_bands(
            pixels, [s + b - low for s in range(0, len(pixels), count) for b in bands]
        )

    def cut(self, variable: xr.Variable, window: Window, bands: Any) -> xr.Variable:
        index = dict(zip((self.y, self.x), window.slices, strict=True))
        return variable.isel(index | ({self.band: bands} if self.band else {}))


def find_dims(array: xr.DataArray) -> Axes:
    def named(names: Sequence[str]) -> Hashable | None:
        return next((dim for name in names for dim in array.dims if str(dim).lower() == name), None)

    band, y, x = named(_BAND), named(_Y), named(_X)
    rest = [dim for dim in array.dims if dim not in (band, y, x)]
    if y and x:
        band = band or (rest.pop() if len(rest) == 1 else None)
        if band or not rest:
            return Axes(band, y, x, tuple(sorted(rest, key=str)))
    elif (band or array.ndim == 2) and len(rest) == (y is None) + (x is None):
        return Axes(band, y or rest.pop(0), x or rest.pop(0))
    raise SceneError(
        f"Cannot tell the bands from the rows and columns in the dimensions {array.dims}. "
        "Rename them to band, y and x."
    )


class ArrayReader(Reader):
    """Pixels that the caller holds, in memory or behind a Dask graph. `corner` places a part."""

    def __init__(
        self, variable: xr.Variable, axes: Axes, nodata: Any, corner: tuple[int, int] = (0, 0)
    ) -> None:
        self.variable, self.axes, self.nodata, self.corner = variable, axes, nodata, corner
        self.lazy = bool(variable.chunks)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.axes.read(self.variable, window.moved(-self.corner[0], -self.corner[1]), bands)

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        axes = self.axes
        part = axes.cut(self.variable, window, slice(None))
        if not part.chunks:
            reader = ArrayReader(part, axes, self.nodata, (window.top, window.left))
            return Piece(WindowRead(reader, window, bands), self.nodata)
        if axes.band and list(bands) != list(range(part.sizes[axes.band])):
            part = part.isel({axes.band: list(bands)})
        data = part.transpose(..., *axes.modes, *filter(None, [axes.band]), axes.y, axes.x).data
        return Piece(data if data.ndim == 3 else data.reshape(-1, *window.shape), self.nodata)


def from_dataarray(array: xr.DataArray, name: str) -> Scene:
    axes = find_dims(array)
    sizes = [max(array.variable.chunksizes[dim]) if array.chunks else 1 for dim in (axes.y, axes.x)]
    reader = ArrayReader(array.variable, axes, storable_nodata(_nodata(array), array.dtype))
    return describe(
        array, axes, name=name, reader=reader, block=tuple(sizes), whole_blocks=sizes != [1, 1]
    )


def describe(array: xr.DataArray, axes: Axes, **fields: Any) -> Scene:
    """A scene with the array's grid, bands, nodata and legend."""
    count = array.sizes[axes.band] if axes.band else 1
    check_size(fields["name"], count, array.sizes[axes.y], array.sizes[axes.x])
    names, colours = parse_legend(array.attrs.get("legend") or array.attrs.get("HSISCALE_LEGEND"))
    fields.setdefault("dtype", array.dtype.newbyteorder("="))
    return Scene(
        grid=read_grid(array, axes.y, axes.x),
        bands=_bands(array, axes.band, count),
        nodata=_nodata(array),
        modes=tuple((str(dim), array.sizes[dim]) for dim in axes.modes),
        class_names=names,
        class_colours=colours,
        **fields,
    )


def _nodata(array: xr.DataArray) -> float | None:
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        value = np.ravel(array.attrs.get(key, ()))
        if value.size and value.dtype.kind in "iuf":
            return value[0].item()
    return None


def _bands(array: xr.DataArray, dim: Hashable | None, count: int) -> tuple[Band, ...]:
    coords = {str(key).lower(): c for key, c in array.coords.items() if c.dims == (dim,)}

    def each(*names: str) -> list[float] | None:
        for name in names:
            values = np.ravel(coords[name] if name in coords else array.attrs.get(name, ()))
            if len(values) == count and values.dtype.kind in "biuf":
                return values.astype(float).tolist()
        return None

    def constant(name: str, default: float) -> list[float]:
        value = np.ravel(array.attrs.get(name, default)).astype(float)
        return value.tolist() if len(value) == count else [value[0].item()] * count

    centres, widths = each(*_WAVELENGTH), each("fwhm") or [0.0] * count
    units = [coords[name].attrs.get("units") for name in _WAVELENGTH if name in coords]
    unit = next(filter(None, [*units, array.attrs.get("wavelength_units")]), None)
    lengths: Any = centres and to_nanometres(np.nan_to_num(centres + widths).tolist(), unit)
    names = np.ravel(array.attrs.get("long_name", ())).tolist()
    if not lengths:
        named = [wavelength_in_name(str(name)) for name in names] if len(names) == count else []
        lengths = (named or [None] * count) + [None] * count
    columns = zip(
        lengths[:count],
        lengths[count:],
        each("good_band", "bbl", "good_wavelengths") or [1] * count,
        each("band_scale", "scales") or constant("scale_factor", 1.0),
        each("band_offset", "offsets") or constant("add_offset", 0.0),
        strict=True,
    )
    return tuple(
        Band(centre or None, width or None, good != 0, scale or 1.0, offset)
        for centre, width, good, scale, offset in columns
    )


def legend_attribute(scene: Scene) -> dict[str, str]:
    """The attribute from which `describe` would find a class raster's legend again."""
    codes = [code for code in scene.class_names if code != unlabelled_value(scene)]
    if not 0 < len(codes) <= MAX_CLASSES:
        return {}
    return {
        "legend": json.dumps(Legend.of(codes, scene.class_names, scene.class_colours).to_json())
    }


def band_coordinates(bands: Sequence[Band]) -> dict[str, Any]:
    """The coordinates from which `describe` would find these bands again."""
    coords: dict[str, Any] = {"band": ("band", np.arange(1, len(bands) + 1), {})}
    for name, field, default, attrs in (
        ("wavelength", "wavelength", None, {"units": "nm"}),
        ("fwhm", "fwhm", None, {"units": "nm"}),
        ("good_band", "good", True, {}),
        ("band_scale", "scale", 1.0, {}),
        ("band_offset", "offset", 0.0, {}),
    ):
        values = [getattr(band, field) for band in bands]
        if any(value != default for value in values):
            filled = [math.nan if value is None else value for value in values]
            coords[name] = ("band", np.array(filled, "u1" if field == "good" else float), attrs)
    return coords
