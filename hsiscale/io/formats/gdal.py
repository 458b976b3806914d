"""Whatever GDAL reads."""

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.env
from rasterio.enums import ColorInterp, Interleaving, MaskFlags

from hsiscale.bands import Band, to_nanometres, wavelength_in_name
from hsiscale.errors import SceneError, listed, warn
from hsiscale.grid import Grid, Window
from hsiscale.io import buffers, handles
from hsiscale.io.formats.raw import RawReader
from hsiscale.io.paths import is_local, patiently, shown, stamp
from hsiscale.io.scene import Reader, ReadOptions, Scene, check_size, floats, storable
from hsiscale.legend import hex_colour, parse_legend

LEGEND_TAG = "HSISCALE_LEGEND"
_CACHE_BYTES = 64 << 20
_MOST_STRIPS = 50_000
_SCHEMES = {"s3://": "/vsis3/", "gs://": "/vsigs/", "az://": "/vsiaz/"}

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


def cap_cache() -> None:
    """GDAL would keep 5% of the memory in blocks that we never read twice."""
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


def environment(direct: bool = False) -> rasterio.Env:
    options = {
        "GTIFF_DIRECT_IO": "YES" if direct else "NO",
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
    """With `separately`, bands differ in type or nodata, and come as float32 with NaN."""

    path: str
    stamp: str
    indexes: tuple[int, ...]
    interleaved: bool
    separately: bool
    masked: bool
    has_overviews: bool
    direct: bool

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return self.framed(window, bands, window)

    def framed(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        return patiently(self.path, lambda: self._read(window, bands, frame), handles.forget)

    def reduced(self, window: Window, bands: Sequence[int], shape: tuple[int, int]) -> np.ndarray:
        """The window at a smaller size, from the overviews."""
        indexes, area = [self.indexes[band] for band in bands], (window[:2], window[2:])

        def read() -> np.ndarray:
            with environment(), self._open() as dataset:
                return dataset.read(indexes, window=area, out_shape=(len(bands), *shape))

        return patiently(self.path, read)

    def _open(self) -> Any:
        cap_cache()
        return rasterio.open(gdal_name(self.path))

    def _read(self, window: Window, bands: Sequence[int], frame: Window) -> np.ndarray:
        indexes, area = [self.indexes[band] for band in bands], (window[:2], window[2:])
        with environment(self.direct):
            dataset = handles.handle((self.path, self.stamp), self._open)
            converted = self.separately or self.masked
            dtype = np.dtype(np.float32 if converted else dataset.dtypes[indexes[0] - 1])
            order = (1, 2, 0) if self.interleaved else (0, 1, 2)
            out = buffers.empty((len(bands), *frame.shape), dtype, order)
            pixels = window.within(frame).cut(out)
            if not converted:
                dataset.read(indexes, window=area, out=pixels)
                return out
            nodata = _nodata_values(dataset)
            for at in range(len(bands)) if self.separately else ():
                pixels[at] = floats(dataset.read(indexes[at], window=area), nodata[indexes[at] - 1])
            if not self.separately:
                pixels[...] = floats(dataset.read(indexes, window=area), nodata[indexes[0] - 1])
            if self.masked:
                pixels[:, dataset.read_masks(indexes[0], window=area) == 0] = np.nan
        return out


def _nodata_values(dataset: Any) -> list[float | None]:
    pairs = zip(dataset.nodatavals, dataset.dtypes, strict=True)
    return [storable(nodata, np.dtype(dtype)) for nodata, dtype in pairs]


def grid_of(dataset: Any) -> Grid:
    points, crs = dataset.gcps if dataset.transform.is_identity else ([], None)
    crs = crs or dataset.crs
    gcps = tuple((point.row, point.col, point.x, point.y, point.z or 0.0) for point in points)
    return Grid(
        dataset.height, dataset.width, dataset.transform, crs.to_wkt() if crs else None, gcps
    )


def open_scene(path: str, options: ReadOptions) -> Scene:
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        if not dataset.count:
            return open_scene(_subdataset(path, dataset.subdatasets, options.variable), options)
        return _describe(path, dataset)


def read_tags(path: str) -> dict[str, str]:
    with environment(), rasterio.open(gdal_name(path)) as dataset:
        return dataset.tags()


def _subdataset(path: str, names: list[str], variable: str | None) -> str:
    by_variable = {name.rsplit(":", 1)[-1].strip("/"): name for name in names}
    if variable in by_variable or len(names) == 1:
        return by_variable.get(variable or "", names[0])
    raise SceneError(
        f"{shown(path)} holds {len(names)} rasters ({listed(by_variable)}). "
        "Choose one with --variable."
    )


def _describe(path: str, dataset: Any) -> Scene:
    check_size(shown(path), dataset.count, *dataset.shape)
    _check_whole(path, dataset)
    flags = dataset.mask_flag_enums[0]
    alpha = dataset.colorinterp[-1] == ColorInterp.alpha and MaskFlags.alpha in flags
    if alpha:
        warn(f"The last band of {shown(path)} is tagged as transparency, and is used as a mask.")
    if dataset.transform.is_identity and not dataset.gcps[0] and dataset.rpcs:
        warn(f"{shown(path)} has only RPCs, which maps do not keep. Orthorectify it first.")
    indexes = tuple(range(1, dataset.count + 1 - alpha))
    nodata = _nodata_values(dataset)
    separately = len({(dataset.dtypes[i - 1], repr(nodata[i - 1])) for i in indexes}) > 1
    masked = MaskFlags.per_dataset in flags
    interleaved = dataset.interleaving == Interleaving.pixel and dataset.driver == "GTiff"
    block, coded = _blocks(dataset)
    overviews = bool(dataset.overviews(1)) and not (separately or masked)
    mark = stamp(*dict.fromkeys([path, *dataset.files]))
    if not is_local(path) and dataset.driver == "GTiff":
        mark += str(_last_block_end(dataset))
    # Direct reads are fast, but only of tiles do they report a short read.
    direct = dataset.driver == "GTiff" and os.path.isfile(path) and block[1] < dataset.width
    raw = None if masked or overviews else _raw_reader(path, mark, dataset)
    names, colours = _classes(path, dataset) if dataset.count == 1 else ({}, {})
    return Scene(
        name=shown(path),
        grid=grid_of(dataset),
        bands=_bands(dataset, indexes),
        dtype=np.dtype(np.float32 if separately or masked else dataset.dtypes[0]),
        nodata=math.nan if separately or masked else nodata[0],
        reader=raw
        or GdalReader(path, mark, indexes, interleaved, separately, masked, overviews, direct),
        block=block,
        coded=coded or not is_local(path),
        stamp=mark,
        files=tuple(dataset.files),
        names=names,
        colours=colours,
    )


def _blocks(dataset: Any) -> tuple[tuple[int, int], bool]:
    """A VRT's own blocks say nothing, so its first source speaks for it."""
    if dataset.driver == "VRT" and len(dataset.files) > 1:
        with suppress(rasterio.errors.RasterioError), rasterio.open(dataset.files[1]) as source:
            if source.count and source.driver != "VRT":
                return _blocks(source)
    plain = dataset.driver in ("GTiff", "ENVI", "EHdr") and dataset.compression is None
    # GDAL reads a line of a strip in part, but a tile whole.
    return dataset.block_shapes[0], not plain or dataset.block_shapes[0][1] < dataset.width


def _raw_reader(path: str, mark: str, dataset: Any) -> RawReader | None:
    """An uncompressed GeoTIFF whose strips follow one another is a plain array."""
    (rows, cols), (height, width), count = dataset.block_shapes[0], dataset.shape, dataset.count
    plain = dataset.driver == "GTiff" and dataset.compression is None and cols == width
    if not plain or not os.path.isfile(path) or "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE"):
        return None
    interleaved, dtype = dataset.interleaving == Interleaving.pixel, np.dtype(dataset.dtypes[0])
    planes, line = (1, width * count) if interleaved else (count, width)
    if planes * height > _MOST_STRIPS * rows or dtype.itemsize > 8:
        return None
    start = int(dataset.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1) or 0)
    for plane, strip in np.ndindex(planes, -(-height // rows)):
        found = dataset.get_tag_item(f"BLOCK_OFFSET_0_{strip}", "TIFF", plane + 1)
        if (
            not found
            or int(found) != start + (plane * height + strip * rows) * line * dtype.itemsize
        ):
            return None
    with open(path, "rb") as file:
        dtype = dtype.newbyteorder("<" if file.read(2) == b"II" else ">")
    order = (1, 2, 0) if interleaved else (0, 1, 2)
    return RawReader(path, mark, start, dtype, (count, height, width), order)


def _last_block_end(dataset: Any) -> int:
    rows, cols = dataset.block_shapes[0]
    block = f"{(dataset.width - 1) // cols}_{(dataset.height - 1) // rows}"
    items = (f"BLOCK_OFFSET_{block}", f"BLOCK_SIZE_{block}")
    return sum(int(dataset.get_tag_item(item, "TIFF", dataset.count) or 0) for item in items)


def _check_whole(path: str, dataset: Any) -> None:
    local = os.path.isfile(path)
    if dataset.driver == "GTiff" and local and _last_block_end(dataset) > os.path.getsize(path):
        raise SceneError(f"{shown(path)} is truncated. Copy or download it again.")
    if dataset.driver == "VRT" and local:
        from hsiscale.io.formats import envi

        for source in dataset.files[1:]:  # GDAL reads a short ENVI file as zeros.
            if os.path.isfile(source) and not source.lower().endswith((".tif", ".tiff", ".vrt")):
                envi.open_scene(source, ReadOptions())


def _bands(dataset: Any, indexes: Sequence[int]) -> tuple[Band, ...]:
    shared = {key.lower(): value for key, value in dataset.tags().items()}
    names, scales, offsets = dataset.descriptions, dataset.scales, dataset.offsets
    bands = []
    for index in indexes:
        tags = {key.lower(): value for key, value in dataset.tags(index).items()}
        unit = tags.get("wavelength_units") or shared.get("wavelength_units")
        wavelength, fwhm = _lengths(tags.get("wavelength"), tags.get("fwhm"), unit)
        wavelength = wavelength or wavelength_in_name(names[index - 1])
        if wavelength is None:  # This domain comes last because GDAL rounds what it puts there.
            imagery = dataset.tags(index, ns="IMAGERY")
            found = imagery.get("CENTRAL_WAVELENGTH_UM"), imagery.get("FWHM_UM")
            wavelength, fwhm = _lengths(*found, "um")
        good = tags.get("bbl", "1").strip() not in ("0", "0.0")
        bands.append(Band(wavelength, fwhm, good, scales[index - 1] or 1.0, offsets[index - 1]))
    return tuple(bands)


def _lengths(wavelength: str | None, fwhm: str | None, unit: str | None) -> list[float | None]:
    try:
        values = to_nanometres([float(wavelength or 0), float(fwhm or 0)], unit) or [0, 0]
    except ValueError:
        values = [0, 0]
    return [value if 0 < value < math.inf else None for value in values]


def _classes(path: str, dataset: Any) -> tuple[dict[int, str], dict[int, str]]:
    """Names and colours, from our own tag or else the colour table and category names."""
    names, colours = parse_legend(dataset.tags().get(LEGEND_TAG) or dataset.tags().get("legend"))
    if names:
        return names, colours
    with suppress(ValueError):
        colours = {code: hex_colour(colour) for code, colour in dataset.colormap(1).items()}
    with suppress(OSError, ElementTree.ParseError, ValueError, StopIteration):
        sidecar = ElementTree.parse(path if dataset.driver == "VRT" else path + ".aux.xml")
        categories = sidecar.findall(".//CategoryNames/Category")
        names = {code: entry.text for code, entry in enumerate(categories) if entry.text}
        names = names or _attribute_names(sidecar)
    if dataset.nodata is None:  # 0 then means unlabelled, whatever it is called.
        names.pop(0, None)
    return names, colours


def _attribute_names(sidecar: Any) -> dict[int, str]:
    """Names from a raster attribute table, whose usage 5 marks the value and type 2 text."""
    fields = sidecar.findall(".//GDALRasterAttributeTable/FieldDefn")
    value = next(i for i, field in enumerate(fields) if field.findtext("Usage") == "5")
    name = next(i for i, field in enumerate(fields) if field.findtext("Type") == "2")
    rows = sidecar.findall(".//GDALRasterAttributeTable/Row")
    return {int(float(row[value].text)): row[name].text for row in rows if row[name].text}
