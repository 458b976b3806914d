"""How a scene's pixels are read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hsiscale.bands import consecutive_runs
from hsiscale.grid import Window
from hsiscale.kernels.raw_pixels import RawPixels
from hsiscale.scenes import buffers
from hsiscale.scenes.fill import Fill
from hsiscale.scenes.gains import Conversion
from hsiscale.scenes.gaps import GapFiller

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that leaves something open.

    Attributes:
        variables: The arrays to read, in a file with several. They stack as bands, in order.
        band_axis: "first" or "last", for an array whose axes have no names.
        classes: Whether a one-band raster of classes is wanted, and not a cube.
    """

    variables: tuple[str, ...] = ()
    band_axis: str | None = None
    classes: bool = False

    @property
    def variable(self) -> str | None:
        return self.variables[0] if self.variables else None


class Reader:
    """Reads windows of one raster. A format implements `__call__`; the rest is optional.

    Readers travel to the workers, so one pickles as little more than a path, and opens its file
    when it is first called.
    """

    # Whether the file is mapped into memory, which makes whole lines much the cheapest to read.
    mapped = False
    # Whether it maps tiles into memory, which the kernel may be able to read `in_place`.
    tiled = False
    # Whether each such tile has one band, so that even a thin halo maps all its pages.
    planar = False
    # Whether the pixels lie behind the caller's Dask graph.
    lazy = False

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        """Read (bands, y, x) in any memory order; with further modes, the bands of each step."""
        raise NotImplementedError

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        """Return an array for the larger frame, in which only the window has been filled."""
        pixels = self(window, bands)
        if window == frame:
            return pixels
        out = buffers.like(pixels, (len(pixels), *frame.shape))
        window.within(frame).cut(out)[...] = pixels
        return out

    def in_place(self, window: Window, bands: Sequence[int]) -> RawPixels | None:
        """Return the window for the kernel with no copy, if that is possible and saves one."""
        return None

    def read_ahead(self) -> None:
        """Bring in all the pages of a file whose mapping is kept, in one pass."""

    def narrowed(self, window: Window) -> "Reader":
        """Return a reader for this window alone, which is lighter to send to a worker."""
        return self

    def piece(self, window: Window, bands: Sequence[int]) -> "Piece | None":
        """Return what a job takes for the window, or None for a `WindowRead` of this reader."""
        return None


class WindowRead:
    """A window that a job will read. Reads with the same `cell` share their decoded blocks.

    It is not a dataclass, since Dask would take one apart to look for arrays.
    """

    def __init__(
        self, reader: Reader, window: Window, bands: Sequence[int], cell: Hashable = None
    ) -> None:
        self.reader = reader
        self.window = window
        self.bands = bands
        self.cell = cell

    def __call__(self, window: Window | None = None) -> np.ndarray:
        return self.reader(window or self.window, self.bands)


class Piece(NamedTuple):
    """Pixels for a job. A Dask array has become a NumPy array by the time that the job runs."""

    source: "WindowRead | np.ndarray | dask.array.Array"
    nodata: float | None
    gaps: GapFiller | None = None
    fill: Fill | None = None
    conversion: Conversion | None = None


def take_bands(pixels: np.ndarray, bands: Sequence[int], copy: bool = False) -> np.ndarray:
    """Return pixels[bands] in native byte order, keeping the order in memory."""
    runs = consecutive_runs(bands)
    if len(runs) == 1 and pixels.dtype.isnative and not copy:
        return pixels[runs[0].start : runs[0].stop]
    shape = (len(bands), *pixels.shape[1:])
    out = np.empty_like(pixels, pixels.dtype.newbyteorder("="), shape=shape)
    copy_bands(pixels, runs, out)
    return out


def copy_bands(pixels: np.ndarray, runs: Sequence[range], out: np.ndarray) -> None:
    filled = 0
    for run in runs:
        out[filled : filled + len(run)] = pixels[run.start : run.stop]
        filled += len(run)
