"""Reading pixels through GDAL, and the settings that it needs."""

import os
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from urllib.parse import urlsplit

import numpy as np
import rasterio
import rasterio.env
from rasterio.io import DatasetReader

from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.buffers import BIP, BSQ
from hsiscale.scenes.formats.gdal.compressed_blocks import BlockDecoder, Coding
from hsiscale.scenes.nodata import as_floats, is_nodata, storable_nodata
from hsiscale.scenes.reader import Reader
from hsiscale.storage import handles
from hsiscale.storage.paths import with_retries
from hsiscale.storage.remote import escaped, netrc_file

_CACHE_BYTES = 64 << 20
_LARGE_READ = 4 << 20  # Values enough to repay opening the file again.
_SCHEMES = {"s3://": "/vsis3/", "gs://": "/vsigs/", "az://": "/vsiaz/"}

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


def cap_cache() -> None:
    """Shrink GDAL's cache, which would keep 5% of the memory in blocks that we read once."""
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


def environment(direct: bool = False, mapped: bool = False) -> rasterio.Env:
    """Return the settings under which GDAL reads. The user's environment variables win.

    Args:
        direct: Read an uncompressed GeoTIFF past GDAL's cache.
        mapped: Map such a file into memory.
    """
    options = {
        "GTIFF_DIRECT_IO": "YES" if direct else "NO",
        "GTIFF_VIRTUAL_MEM_IO": "YES" if mapped else "NO",
        "GDAL_HTTP_TIMEOUT": "120",
        # GDAL would take a busy server's answer for the lack of a sidecar, with its nodata.
        "GDAL_HTTP_MAX_RETRY": "3",
        "GDAL_HTTP_RETRY_DELAY": "0.1",
        # Any file turns cookies on, by which a login such as Earthdata's is remembered.
        "GDAL_HTTP_COOKIEFILE": os.devnull,
        # Otherwise GDAL remembers that a URL failed, and a second try never reaches the server.
        "CPL_VSIL_CURL_NON_CACHED": ":".join(["/vsicurl/", *_SCHEMES.values()]),
    }
    if logins := netrc_file():
        options["GDAL_HTTP_NETRC_FILE"] = logins
    # One setting, the one that the AWS tools use, then serves GDAL too.
    endpoint = urlsplit(os.environ.get("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL", ""))
    if endpoint.netloc:
        options["AWS_S3_ENDPOINT"] = endpoint.netloc
        options["AWS_VIRTUAL_HOSTING"] = "FALSE"
        options["AWS_HTTPS"] = "YES" if endpoint.scheme == "https" else "NO"
    return rasterio.Env(**{key: value for key, value in options.items() if key not in os.environ})


def gdal_name(path: str) -> str:
    """Return a path or URL as GDAL spells it."""
    for scheme, prefix in _SCHEMES.items():
        if path.startswith(scheme):
            return prefix + path.removeprefix(scheme)
    return "/vsicurl/" + escaped(path) if path.startswith(("http://", "https://")) else path


def nodata_values(dataset: DatasetReader) -> list[float | None]:
    """Return each band's nodata value, as its type holds it."""
    pairs = zip(dataset.nodatavals, dataset.dtypes, strict=True)
    return [storable_nodata(nodata, np.dtype(dtype)) for nodata, dtype in pairs]


@dataclass(frozen=True)
class GdalReader(Reader):
    """Reads any raster through GDAL.

    Attributes:
        indexes: GDAL's number, from 1, for each band of the scene.
        by_pixel: Whether the file is a GeoTIFF that keeps each pixel's bands together.
        mixed_bands: Whether the bands differ in type or nodata.
        has_mask: Whether a mask band marks the pixels that have no data.
        has_overviews: Whether `reduced` may be used.
        direct: Whether it is a local GeoTIFF in uncompressed tiles, which can bypass GDAL's cache.
        alpha: GDAL's numbers for further bands that are 0 where there is no data.
        further_nodata: A value that is no data, beside the one that GDAL knows.
        coding: That of its blocks, if we decode them ourselves.
    """

    path: str
    fingerprint: str
    indexes: tuple[int, ...]
    by_pixel: bool
    mixed_bands: bool
    has_mask: bool
    has_overviews: bool
    direct: bool
    alpha: tuple[int, ...] = ()
    further_nodata: float | None = None
    coding: Coding | None = None

    @property
    def to_floats(self) -> bool:
        """Whether pixels come as float32 with NaN, because no one nodata value would do."""
        masked = self.has_mask or bool(self.alpha)
        return self.mixed_bands or masked or self.further_nodata is not None

    @property
    def has_one_band(self) -> bool:
        return len(self.indexes) == 1

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.framed(window, bands, window)

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        return with_retries(
            self.path, lambda: self._read(window, bands, frame), reset=handles.forget
        )

    def reduced(self, window: Window, bands: Sequence[int], shape: tuple[int, int]) -> np.ndarray:
        """Read the window at a smaller height and width, from the overviews."""
        indexes = [self.indexes[band] for band in bands]

        def read() -> np.ndarray:
            with environment(), self._open() as dataset:
                return dataset.read(indexes, window=_ranges(window), out_shape=(len(bands), *shape))

        return with_retries(self.path, read)

    def _open(self) -> DatasetReader:
        cap_cache()
        return rasterio.open(gdal_name(self.path))

    def _dataset(self, mapped: bool) -> AbstractContextManager[DatasetReader]:
        """Return this thread's open dataset, or for a mapped read one that closes after it.

        Mapping saves a copy, but its pages count as our memory until the file is closed.
        """
        if mapped:
            return self._open()
        key = self.path, self.fingerprint
        return nullcontext(handles.handle(key, self._open, one_band=self.has_one_band))

    def _read(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        indexes = [self.indexes[band] for band in bands]
        if (out := self._decode(window, indexes, frame)) is not None:
            return out
        mapped = self.direct and self.by_pixel and window.size * len(bands) > _LARGE_READ
        with environment(direct=self.direct, mapped=mapped), self._dataset(mapped) as dataset:
            dtype = np.dtype(np.float32 if self.to_floats else dataset.dtypes[indexes[0] - 1])
            order = BIP if self.by_pixel else BSQ
            out = buffers.empty((len(bands), *frame.shape), dtype, order)
            target = window.within(frame).cut(out)
            if self.to_floats:
                self._read_floats(dataset, indexes, window, target)
            else:
                dataset.read(indexes, window=_ranges(window), out=target)
        return out

    def _decode(self, window: Window, indexes: list[int], frame: Window) -> np.ndarray | None:
        if not (coding := self.coding) or self.to_floats:
            return None
        with environment():
            decoder = handles.handle(
                (self.path, self.fingerprint, coding),
                lambda: BlockDecoder(self.path, self._open(), coding),
                one_band=self.has_one_band,
            )
            dtype = np.dtype(decoder.dataset.dtypes[0])
            out = buffers.empty((len(indexes), *frame.shape), dtype, BIP)
            bands = [index - 1 for index in indexes]
            return out if decoder.read(window, bands, window.within(frame).cut(out)) else None

    def _read_floats(
        self, dataset: DatasetReader, indexes: list[int], window: Window, target: np.ndarray
    ) -> None:
        ranges = _ranges(window)
        nodata = dict(zip(dataset.indexes, nodata_values(dataset), strict=True))
        if self.mixed_bands:
            for plane, index in zip(target, indexes, strict=True):
                plane[...] = self._as_floats(dataset.read(index, window=ranges), nodata[index])
        else:
            target[...] = self._as_floats(dataset.read(indexes, window=ranges), nodata[indexes[0]])
        if self.has_mask:
            target[:, dataset.read_masks(indexes[0], window=ranges) == 0] = np.nan
        for index in self.alpha:
            target[:, np.nan_to_num(dataset.read(index, window=ranges)) == 0] = np.nan

    def _as_floats(self, pixels: np.ndarray, nodata: float | None) -> np.ndarray:
        values = as_floats(pixels, nodata)
        if (further := storable_nodata(self.further_nodata, pixels.dtype)) is not None:
            values[is_nodata(pixels, further)] = np.nan
        return values


def _ranges(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return a window as rasterio takes it."""
    return (window.top, window.bottom), (window.left, window.right)
