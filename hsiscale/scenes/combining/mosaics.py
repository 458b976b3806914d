"""Scenes whose pixels line up, as the tiles of one scene."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window, overlapping
from hsiscale.scenes import buffers
from hsiscale.scenes.combining.shared_bands import (
    common_bands,
    in_one_band_order,
    joint_clouds,
    joint_origin,
    refuse_modes,
    stored_alike,
)
from hsiscale.scenes.combining.units import in_one_unit
from hsiscale.scenes.nodata import as_floats, is_nodata
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import Scene


def mosaic(scenes: Sequence[Scene], places: Sequence[Window]) -> Scene:
    """Return one scene with these as its tiles. `places` are windows of the first one's grid."""
    refuse_modes(scenes)
    scenes = in_one_unit(in_one_band_order(scenes))
    first = scenes[0]
    extent = Window.union(places)
    places = [place.within(extent) for place in places]
    seamless = _are_disjoint(places) and sum(place.size for place in places) == extent.size
    dtype, nodata = _type_and_nodata(scenes, seamless)
    tiles = [
        MosaicPart(place, scene.reader, scene.nodata)
        for place, scene in zip(places, scenes, strict=True)
    ]
    return replace(
        first,
        grid=first.grid.part(extent),
        bands=common_bands(scenes),
        dtype=dtype,
        nodata=nodata,
        reader=MosaicReader(tiles, dtype, nodata, () if seamless else scenes),
        footprints=() if seamless else tuple(places),
        clouds=joint_clouds(scenes) if all(scene.clouds for scene in scenes) else None,
        unmasked=None,
        **joint_origin(scenes),
    )


def _are_disjoint(places: Sequence[Window]) -> bool:
    boxes = np.array(places)
    return all(len(overlapping(boxes, place)) == 1 for place in places)


def _type_and_nodata(scenes: Sequence[Scene], seamless: bool) -> tuple[np.dtype, float | None]:
    """Return the tiles' own if they agree and can mark any gaps, or else float32 and NaN."""
    first = scenes[0]
    can_mark_gaps = seamless or first.nodata is not None
    if stored_alike(scenes) and can_mark_gaps and not _is_nan(first.nodata):
        return first.dtype, first.nodata
    return np.dtype(np.float32), math.nan


def _is_nan(nodata: float | None) -> bool:
    return nodata is not None and math.isnan(nodata)


class MosaicPart(NamedTuple):
    """One scene of a mosaic, and the window of the mosaic that it covers."""

    place: Window
    reader: Reader
    nodata: float | None


class MosaicReader(Reader):
    """Reads a window from the tiles that meet it, with `nodata` in the gaps.

    Where tiles overlap, a pixel comes from the first one that has the most of its bands. With the
    tiles' `scenes`, a window on just one is that scene's own piece, which needs no copy.
    """

    def __init__(
        self,
        tiles: list[MosaicPart],
        dtype: np.dtype,
        nodata: float | None,
        scenes: Sequence[Scene] = (),
    ) -> None:
        self.scenes = scenes
        self.tiles = tiles
        self.dtype = dtype
        self.nodata = nodata
        self.boxes = np.array([tile.place for tile in tiles]).reshape(-1, len(Window._fields))

    def narrowed(self, window: Window) -> "MosaicReader":
        tiles = [self.tiles[index] for index in overlapping(self.boxes, window)]
        return MosaicReader(tiles, self.dtype, self.nodata)

    def piece(self, window: Window, bands: Sequence[int]) -> Piece | None:
        met = overlapping(self.boxes, window)
        if (
            not self.scenes
            or len(met) != 1
            or (place := self.tiles[met[0]].place) & window != window
        ):
            return None
        return self.scenes[met[0]].piece(window.within(place), bands)

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        tiles = self.narrowed(window).tiles
        if len(tiles) == 1 and tiles[0].place & window == window:
            return self._read_tile(tiles[0], window, bands)
        shape = (len(bands), *window.shape)
        out = None
        filled: list[Window] = []
        for tile in tiles:
            part = tile.place & window
            pixels = self._read_tile(tile, part, bands)
            if out is None:  # Copying is fastest in the tiles' own memory order.
                out = buffers.like(pixels, shape)
                out[...] = self.nodata or 0
            target = part.within(window).cut(out)
            if any((part & earlier).size for earlier in filled):
                better = self._missing_bands(pixels) < self._missing_bands(target)
                target[:, better] = pixels[:, better]
            else:
                target[...] = pixels
            filled.append(part)
        return np.full(shape, self.nodata, self.dtype) if out is None else out

    def _read_tile(self, tile: MosaicPart, part: Window, bands: Sequence[int]) -> np.ndarray:
        pixels = tile.reader(part.within(tile.place), bands)
        return as_floats(pixels, tile.nodata) if _is_nan(self.nodata) else pixels

    def _missing_bands(self, pixels: np.ndarray) -> np.ndarray:
        """A pixel with one value in all of several bands is fill, and lacks them all."""
        is_flat = (pixels == pixels[0]).all(axis=0) if len(pixels) > 2 else False
        return np.where(is_flat, len(pixels), is_nodata(pixels, self.nodata).sum(axis=0))


def aligned_places(scenes: Sequence[Scene]) -> list[Window] | None:
    """Return several scenes as windows of the first one's grid, if all their pixels line up."""
    grid = scenes[0].grid
    if len(scenes) == 1 or not grid.georeferenced:
        return None
    places = [place for scene in scenes if (place := grid.locate(scene.grid))]
    return places if len(places) == len(scenes) else None
