"""Which of an xarray array's dimensions are its bands, rows and columns, and reading by them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.scenes.reader import take_bands

# In each list, an earlier name wins.
WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wl", "wvl")
_LAYER_NAMES = ("channel", "channels", "class", "variable", "quantity")
_BAND_NAMES = ("band", "bands", *WAVELENGTH_NAMES, *_LAYER_NAMES)
_Y_NAMES = ("y", "lat", "latitude", "row", "rows", "line", "lines", "northing", "downtrack")
_COLUMN_NAMES = ("col", "cols", "column", "sample", "samples")
_X_NAMES = ("x", "lon", "longitude", *_COLUMN_NAMES, "easting", "crosstrack")


@dataclass(frozen=True)
class Axes:
    """The names of an array's dimensions. A raster of one band may have none for it.

    `modes` are the further dimensions, such as time.
    """

    band: Hashable | None
    y: Hashable
    x: Hashable
    modes: tuple[Hashable, ...] = ()

    @property
    def reading_order(self) -> tuple[Hashable, ...]:
        """The dimensions in the order in which a `Reader` gives them."""
        band = (self.band,) if self.band else ()
        return (*self.modes, *band, self.y, self.x)

    def read(self, variable: xr.Variable, window: Window, bands: Sequence[int]) -> np.ndarray:
        """Read (bands, y, x), as a `Reader` does."""
        span = range(min(bands), max(bands) + 1)
        part = self.cut(variable, window, slice(span.start, span.stop))
        pixels = part.compute(scheduler="sync").values if part.chunks else part.values
        pixels = pixels.transpose([part.dims.index(dim) for dim in self.reading_order])
        planes = pixels.reshape(-1, *window.shape)
        step_starts = range(0, len(planes), len(span))
        wanted = [start + band - span.start for start in step_starts for band in bands]
        return take_bands(planes, wanted)

    def cut(self, variable: xr.Variable, window: Window, bands: slice) -> xr.Variable:
        """Return a part of the variable, without reading it."""
        rows, cols = window.slices
        selection = {self.y: rows, self.x: cols}
        if self.band:
            selection[self.band] = bands
        return variable.isel(selection)


def find_dims(array: xr.DataArray) -> Axes:
    """Tell the dimensions by their names, and by elimination where that leaves no doubt."""
    band = band_dim(array)
    y, x = spatial_dims(array)
    others = [dim for dim in array.dims if dim not in (band, y, x)]
    if y and x:
        if band or not others:
            return Axes(band, y, x, modes=tuple(sorted(others, key=str)))
        if len(others) == 1:
            return Axes(others[0], y, x)
    elif (band or array.ndim == 2) and len(others) == [y, x].count(None):
        unnamed = iter(others)  # Rows come before columns.
        return Axes(band, y or next(unnamed), x or next(unnamed))
    raise SceneError(
        f"Cannot tell the bands from the rows and columns in the dimensions {array.dims}. "
        "Rename them to band, y and x."
    )


def band_dim(array: xr.DataArray | xr.Dataset) -> Hashable | None:
    """Return the dimension whose name says that it holds bands, if any."""
    return _dim_named(array, _BAND_NAMES)


def spatial_dims(array: xr.DataArray | xr.Dataset) -> tuple[Hashable | None, Hashable | None]:
    """Return the dimensions whose names say that they are the rows and the columns, if any."""
    return _dim_named(array, _Y_NAMES), _dim_named(array, _X_NAMES)


def _dim_named(array: xr.DataArray | xr.Dataset, names: Sequence[str]) -> Hashable | None:
    return next((dim for name in names for dim in array.dims if str(dim).lower() == name), None)
