"""Several scenes as one: stacked as bands, laid out as tiles, or set apart for training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsiscale.bands import Band
from hsiscale.errors import SceneError
from hsiscale.grid import Grid, Window, overlapping
from hsiscale.scenes import buffers
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import Scene

_GAP = 512  # No window reaches across so many rows.


def _alike(scenes: Sequence[Scene]) -> bool:
    return len({(scene.dtype, repr(scene.nodata)) for scene in scenes}) == 1


def _origins(scenes: Sequence[Scene]) -> dict[str, Any]:
    return {
        "name": f"{scenes[0].name} with {len(scenes) - 1} more",
        "fingerprint": " ".join(scene.fingerprint for scene in scenes),
        "files": tuple(file for scene in scenes for file in scene.files),
    }


class StackReader(Reader):
    """`parts` holds each file's reader, nodata and number of bands."""

    def __init__(self, parts: list[tuple[Reader, float | None, int]], convert: bool) -> None:
        self.parts, self.convert = parts, convert

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        wanted, planes, order, first = np.asarray(bands), [], [], 0
        for reader, nodata, count in self.parts:
            mine = np.flatnonzero((wanted >= first) & (wanted < first + count))
            if len(mine):
                pixels = reader(window, (wanted[mine] - first).tolist())
                planes.append(as_floats(pixels, nodata) if self.convert else pixels)
                order += mine.tolist()
            first += count
        joined = np.concatenate(planes)
        return joined if order == sorted(order) else joined[np.argsort(order)]


def stack(scenes: Sequence[Scene]) -> Scene:
    """Scenes on one grid, as the bands of one."""
    if len(scenes) == 1:
        return scenes[0]
    _refuse_modes(scenes)
    convert, deepest = not _alike(scenes), max(scenes, key=lambda scene: len(scene.bands))
    return replace(
        deepest,
        bands=tuple(
            replace(b, name=f"{s.stem}:{i}") for s in scenes for i, b in enumerate(s.bands, 1)
        ),
        dtype=np.dtype(np.float32) if convert else deepest.dtype,
        nodata=math.nan if convert else deepest.nodata,
        reader=StackReader([(s.reader, s.nodata, len(s.bands)) for s in scenes], convert),
        **_origins(scenes),
    )


class MosaicReader(Reader):
    """Where tiles overlap, a pixel comes from the first one that has the most of its bands."""

    def __init__(
        self, tiles: list[tuple[Window, Reader, float | None]], dtype: np.dtype, fill: float | None
    ) -> None:
        self.tiles, self.dtype, self.fill = tiles, dtype, fill
        self.boxes = np.array([place for place, _, _ in tiles]).reshape(-1, 4)

    def narrowed(self, window: Window) -> "MosaicReader":
        tiles = [self.tiles[index] for index in overlapping(self.boxes, window)]
        return MosaicReader(tiles, self.dtype, self.fill)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        out, done = None, list[Window]()
        tiles = self.narrowed(window).tiles
        for place, reader, nodata in tiles:
            part = place & window
            pixels = reader(part.within(place), bands)
            if self.fill is not None and math.isnan(self.fill):
                pixels = as_floats(pixels, nodata)
            if out is None:
                if part == window and len(tiles) == 1:
                    return pixels
                out = buffers.like(pixels, (len(bands), *window.shape))
                out[...] = self.fill or 0
            target = part.within(window).cut(out)
            if any((part & other).size for other in done):
                better = is_nodata(pixels, self.fill).sum(0) < is_nodata(target, self.fill).sum(0)
                target[:, better] = pixels[:, better]
            else:
                target[...] = pixels
            done.append(part)
        if out is None:
            return np.full((len(bands), *window.shape), self.fill, self.dtype)
        return out


def mosaic(scenes: Sequence[Scene], places: Sequence[Window]) -> Scene:
    """Scenes as tiles of one. Their places are windows of the first one's grid."""
    _refuse_modes(scenes)
    first, extent = scenes[0], Window.union(places)
    places = [place.within(extent) for place in places]
    boxes = np.array(places)
    apart = all(len(overlapping(boxes, place)) == 1 for place in places)
    seamless = apart and sum(place.size for place in places) == extent.size
    keep = _alike(scenes) and (first.nodata is not None or seamless)
    dtype, nodata = (first.dtype, first.nodata) if keep else (np.dtype(np.float32), math.nan)
    if nodata is not None and math.isnan(nodata):
        dtype = np.dtype(np.float32)
    tiles = [(place, s.reader, s.nodata) for place, s in zip(places, scenes, strict=True)]
    return replace(
        first,
        grid=first.grid.part(extent),
        bands=_common_bands(scenes),
        dtype=dtype,
        nodata=nodata,
        reader=MosaicReader(tiles, dtype, nodata),
        footprints=() if seamless else tuple(places),
        **_origins(scenes),
    )


class SeparateReader(Reader):
    """Hands each window to the one scene that it meets."""

    def __init__(self, scenes: Sequence[Scene]) -> None:
        tops = np.cumsum([0] + [(s.grid.height // _GAP + 2) * _GAP for s in scenes]).tolist()
        self.parts = list(zip(tops, scenes, strict=False))

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        top, scene = next(part for part in reversed(self.parts) if part[0] <= window.top)
        return scene.piece(window.moved(-top, 0), bands)


def training_canvas(scenes: Sequence[Scene]) -> tuple[Scene, list[tuple[int, Grid]]]:
    """Scenes on different grids as one canvas to train on, with the row at which each starts."""
    if len(scenes) == 1:
        return scenes[0], [(0, scenes[0].grid)]
    reader = SeparateReader(scenes)
    footprints = [
        window.moved(top, 0)
        for top, scene in reader.parts
        for window in scene.footprints or [scene.grid.window]
    ]
    extent = Window.union(footprints)
    canvas = replace(
        scenes[0],
        grid=Grid(extent.bottom, extent.right),
        bands=_common_bands(scenes),
        nodata=math.nan,
        dtype=np.dtype(np.float32),
        reader=reader,
        footprints=tuple(footprints),
        **_origins(scenes),
    )
    return canvas, [(top, scene.grid) for top, scene in reader.parts]


def _common_bands(scenes: Sequence[Scene]) -> tuple[Band, ...]:
    first = scenes[0]
    for other in scenes[1:]:
        if (len(other.bands), other.modes) != (len(first.bands), first.modes):
            raise SceneError(
                f"{first.name} has {len(first.bands)} bands and {other.name}, on another grid, has "
                f"{len(other.bands)}. Files stack only on one grid, and tiles need the same "
                "bands: resample them onto one grid, or give each tile all its files."
            )
        for number, (a, b) in enumerate(zip(first.bands, other.bands, strict=True), 1):
            shifted = a.wavelength and b.wavelength and abs(a.wavelength - b.wavelength) > 1
            if shifted or not np.allclose([a.scale, a.offset], [b.scale, b.offset], 1e-6, 0):
                raise SceneError(
                    f"{first.name} and {other.name} differ in the "
                    f"{'wavelength' if shifted else 'scaling'} of band {number}. "
                    "Train on one, and map the other with `hsiscale predict`."
                )
    good = np.all([[band.good for band in scene.bands] for scene in scenes], 0).tolist()
    return tuple(replace(band, good=ok) for band, ok in zip(first.bands, good, strict=True))


def _refuse_modes(scenes: Sequence[Scene]) -> None:
    for scene in scenes:
        if scene.modes:
            raise SceneError(
                f"{scene.name} has a {scene.modes[0][0]} dimension, so it cannot be combined "
                "with other files. Join them in xarray."
            )
