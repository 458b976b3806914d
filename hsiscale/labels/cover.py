"""How much of each labelled pixel its class's polygons cover."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from hsiscale.grid import Grid, OwnedPixels, Window
from hsiscale.labels.table import Pixels
from hsiscale.vectors.areas import covered_shares
from hsiscale.vectors.burning import extent, valid_parts

_TILE_SIDE = 256
_MOST_TILES_TRIED = 12
_MOSTLY = 0.5
_ROUNDING = 1e-6
# Polygons that claim this many pixels for each pixel of their outline have few mixed ones.
_COARSE = 8


class _ClassCover(NamedTuple):
    """The share of each pixel of a tile that one class covers.

    `owners` are the indices of the class's polygons that meet the tile.
    """

    owners: np.ndarray
    tile: Window
    shares: np.ndarray

    def claims_among(self, claims: OwnedPixels) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return the indices of its polygons' claims, and their rows and columns in the tile."""
        inside = np.flatnonzero(self.tile.holds(claims.rows, claims.cols))
        inside = inside[np.isin(claims.owners[inside], self.owners)]
        return inside, (claims.rows[inside] - self.tile.top, claims.cols[inside] - self.tile.left)


def count_mixed(claims: OwnedPixels, geometries: np.ndarray, classes: np.ndarray) -> int:
    """Count the pixels that polygons claim, although their class covers under half of them.

    `geometries` are in pixel coordinates, and `classes` has a number for the class of each.
    Where they are spread widely, some tiles stand for all.
    """
    claims = claims.take(shapely.area(geometries)[claims.owners] > 0)
    outline = shapely.length(geometries[np.unique(claims.owners)]).sum()
    if len(claims.owners) >= _COARSE * outline:
        return 0
    tiles = Pixels(claims.rows, claims.cols).blocks(_TILE_SIDE)
    tried = np.concatenate(tiles[:: math.ceil(len(tiles) / _MOST_TILES_TRIED)])
    share = 1 - reaches_cover(claims.take(tried), geometries, classes, _MOSTLY).mean()
    return round(share * len(claims.owners))


def with_min_cover(
    claims: OwnedPixels, geometries: np.ndarray, classes: np.ndarray, grid: Grid, share: float
) -> OwnedPixels:
    """Return the polygons' pixels that their class covers by this share, and the other claims.

    A pixel that a class mostly covers is its own, even if the centre lies just outside.
    """
    by_polygon = shapely.area(geometries)[claims.owners] > 0
    kept = [claims.take(~by_polygon)]
    for cover in class_covers(geometries, classes, grid.window):
        owners = np.full(cover.tile.shape, -1)
        among, places = cover.claims_among(claims)
        owners[places] = claims.owners[among]
        enough = cover.shares >= share - _ROUNDING
        rows, cols = np.nonzero(enough & (cover.shares > _MOSTLY + _ROUNDING) & (owners < 0))
        centres = shapely.points(cols + cover.tile.left + 0.5, rows + cover.tile.top + 0.5)
        nearest = shapely.STRtree(geometries[cover.owners]).nearest(centres)
        owners[rows, cols] = cover.owners[nearest]
        rows, cols = np.nonzero(enough & (owners >= 0))
        pixels = OwnedPixels(rows, cols, owners[rows, cols])
        kept.append(pixels.moved(cover.tile.top, cover.tile.left))
    return OwnedPixels.joined(kept)


def reaches_cover(
    claims: OwnedPixels, geometries: np.ndarray, classes: np.ndarray, share: float
) -> np.ndarray:
    """Mark the claims to keep: all but polygons' pixels that their class covers by under a share.

    It visits only the tiles that have claims, which suits a sample of a large area.
    """
    kept = ~(shapely.area(geometries)[claims.owners] > 0)
    blocks = Pixels(claims.rows, claims.cols).blocks(_TILE_SIDE)
    tiles = (Window.around(claims.rows[block], claims.cols[block]) for block in blocks)
    for block, covers in zip(blocks, _covers_by_tile(geometries, classes, tiles), strict=True):
        for cover in covers:
            among, places = cover.claims_among(claims.take(block))
            kept[block[among]] = cover.shares[places] >= share - _ROUNDING
    return np.asarray(kept)


def class_covers(
    geometries: np.ndarray, classes: np.ndarray, area: Window
) -> Iterator[_ClassCover]:
    covered = extent(geometries[shapely.area(geometries) > 0]) & area
    for covers in _covers_by_tile(geometries, classes, covered.tiles(_TILE_SIDE, _TILE_SIDE)):
        yield from covers


def _covers_by_tile(
    geometries: np.ndarray, classes: np.ndarray, tiles: Iterable[Window]
) -> Iterator[Iterator[_ClassCover]]:
    polygons = np.flatnonzero(shapely.area(geometries) > 0)
    tree = shapely.STRtree(geometries[polygons])
    for tile in tiles:
        near = polygons[tree.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom))]
        yield _covers_of_tile(geometries, classes, near, tile)


def _covers_of_tile(
    geometries: np.ndarray, classes: np.ndarray, near: np.ndarray, tile: Window
) -> Iterator[_ClassCover]:
    """Yield the cover of each class among the polygons whose indices are `near`."""
    for class_number in np.unique(classes[near]):
        owners = near[classes[near] == class_number]
        singles = valid_parts(geometries[owners])
        window = extent(singles) & tile
        if window.size:
            yield _ClassCover(owners, window, covered_shares(singles, window))
