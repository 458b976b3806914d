"""Reading pixels through GDAL, and the settings that it needs."""

import os
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import rasterio
import rasterio.env

from hsiscale.grid import Window
from hsiscale.scenes import buffers
from hsiscale.scenes.nodata import as_floats, storable_nodata
from hsiscale.scenes.reader import Reader
from hsiscale.storage import handles
from hsiscale.storage.paths import with_retries

_CACHE_BYTES = 64 << 20
_LARGE_READ = 4 << 20  # Values enough to repay opening the file again.
_SCHEMES = {"s3://": "/vsis3/", "gs://": "/vsigs/", "az://": "/vsiaz/"}

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


def cap_cache() -> None:
    """GDAL would keep 5% of the memory in blocks that we never read twice."""
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


def environment(direct: bool = False, mapped: bool = False) -> rasterio.Env:
    options = {
        "GTIFF_DIRECT_IO": "YES" if direct else "NO",
        "GTIFF_VIRTUAL_MEM_IO": "YES" if mapped else "NO",
        "GDAL_HTTP_TIMEOUT": "120",
        # Otherwise GDAL remembers that a URL failed, and a second try never reaches the server.
        "CPL_VSIL_CURL_NON_CACHED": ":".join(["/vsicurl/", *_SCHEMES.values()]),
    }
    # One setting, the one that the AWS tools use, then serves GDAL too.
    endpoint = urlsplit(os.environ.get("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL", ""))
    if endpoint.netloc:
        options["AWS_S3_ENDPOINT"], options["AWS_VIRTUAL_HOSTING"] = endpoint.netloc, "FALSE"
        options["AWS_HTTPS"] = "YES" if endpoint.scheme == "https" else "NO"
    return rasterio.Env(**{key: value for key, value in options.items() if key not in os.environ})


def gdal_name(path: str) -> str:
    for scheme, prefix in _SCHEMES.items():
        if path.startswith(scheme):
            return prefix + path.removeprefix(scheme)
    return "/vsicurl/" + path if path.startswith(("http://", "https://")) else path


@dataclass(frozen=True)
class GdalReader(Reader):
    """With `separately`, bands differ in type or nodata, and come as float32 with NaN.
    `direct` marks a local GeoTIFF in uncompressed tiles, which can bypass GDAL's cache."""

    path: str
    fingerprint: str
    indexes: tuple[int, ...]
    interleaved: bool
    separately: bool
    masked: bool
    has_overviews: bool
    direct: bool

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.framed(window, bands, window)

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        return with_retries(self.path, lambda: self._read(window, bands, frame), handles.forget)

    def reduced(self, window: Window, bands: Sequence[int], shape: tuple[int, int]) -> np.ndarray:
        """The window at a smaller size, from the overviews."""
        indexes, area = [self.indexes[band] for band in bands], (window[:2], window[2:])

        def read() -> np.ndarray:
            with environment(), self._open() as dataset:
                return dataset.read(indexes, window=area, out_shape=(len(bands), *shape))

        return with_retries(self.path, read)

    def _open(self) -> Any:
        cap_cache()
        return rasterio.open(gdal_name(self.path))

    def _dataset(self, mapped: bool) -> AbstractContextManager[Any]:
        """Mapping saves a copy, but its pages count as our memory until the file is closed."""
        if mapped:
            return self._open()
        return nullcontext(handles.handle((self.path, self.fingerprint), self._open))

    def _read(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        indexes, area = [self.indexes[band] for band in bands], (window[:2], window[2:])
        mapped = self.direct and self.interleaved and window.size * len(bands) > _LARGE_READ
        with environment(self.direct, mapped), self._dataset(mapped) as dataset:
            converted = self.separately or self.masked
            dtype = np.dtype(np.float32 if converted else dataset.dtypes[indexes[0] - 1])
            order = (1, 2, 0) if self.interleaved else (0, 1, 2)
            out = buffers.empty((len(bands), *frame.shape), dtype, order)
            pixels = window.within(frame).cut(out)
            if not converted:
                dataset.read(indexes, window=area, out=pixels)
                return out
            nodata = nodata_values(dataset)
            for at in range(len(bands)) if self.separately else ():
                pixels[at] = as_floats(
                    dataset.read(indexes[at], window=area), nodata[indexes[at] - 1]
                )
            if not self.separately:
                pixels[...] = as_floats(dataset.read(indexes, window=area), nodata[indexes[0] - 1])
            if self.masked:
                pixels[:, dataset.read_masks(indexes[0], window=area) == 0] = np.nan
        return out


def nodata_values(dataset: Any) -> list[float | None]:
    pairs = zip(dataset.nodatavals, dataset.dtypes, strict=True)
    return [storable_nodata(nodata, np.dtype(dtype)) for nodata, dtype in pairs]
