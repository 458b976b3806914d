"""How much of each labelled pixel its class's polygons cover."""

import math
from collections.abc import Iterator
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


def count_mixed(claims: OwnedPixels, geometries: np.ndarray, classes: np.ndarray) -> int:
    """Count the pixels that polygons claim, although their class covers under half of them.

    `geometries` are in pixel coordinates, and `classes` has a number for the class of each.
    Where they are spread widely, some tiles stand for all.
    """
    by_polygon = shapely.area(geometries)[claims.owners] > 0
    claims = claims.take(by_polygon)
    outline = shapely.length(geometries[np.unique(claims.owners)]).sum()
    if len(claims.owners) >= _COARSE * outline:
        return 0
    tiles = Pixels(claims.rows, claims.cols).blocks(_TILE_SIDE)
    tried = np.concatenate(tiles[:: math.ceil(len(tiles) / _MOST_TILES_TRIED)])
    some = claims.take(tried)
    share = 1 - reaches_cover(some, geometries, classes, _MOSTLY).mean()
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
        rows, cols, claimed_by, _ = _claims_within(claims, cover)
        owners[rows, cols] = claimed_by
        enough = cover.shares >= share - _ROUNDING
        rows, cols = np.nonzero(enough & (cover.shares > _MOSTLY + _ROUNDING) & (owners < 0))
        centres = shapely.points(cols + cover.tile.left + 0.5, rows + cover.tile.top + 0.5)
        owners[rows, cols] = cover.owners[
            shapely.STRtree(geometries[cover.owners]).nearest(centres)
        ]
        rows, cols = np.nonzero(enough & (owners >= 0))
        kept.append(
            OwnedPixels(rows, cols, owners[rows, cols]).moved(cover.tile.top, cover.tile.left)
        )
    return OwnedPixels.joined(kept)


def reaches_cover(
    claims: OwnedPixels, geometries: np.ndarray, classes: np.ndarray, share: float
) -> np.ndarray:
    """Mark the claims to keep: all but polygons' pixels that their class covers by under a share.

    It visits only the tiles that have claims, which suits a sample of a large area.
    """
    by_polygon = shapely.area(geometries)[claims.owners] > 0
    kept = ~by_polygon
    polygons = np.flatnonzero(shapely.area(geometries) > 0)
    tree = shapely.STRtree(geometries[polygons])
    for indices in Pixels(claims.rows, claims.cols).blocks(_TILE_SIDE):
        tile = Window.around(claims.rows[indices], claims.cols[indices])
        near = polygons[tree.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom))]
        for cover in _covers_of_tile(geometries, classes, near, tile):
            in_tile = indices[np.isin(claims.owners[indices], cover.owners)]
            in_tile = in_tile[cover.tile.holds(claims.rows[in_tile], claims.cols[in_tile])]
            rows = claims.rows[in_tile] - cover.tile.top
            cols = claims.cols[in_tile] - cover.tile.left
            kept[in_tile] = cover.shares[rows, cols] >= share - _ROUNDING
    return np.asarray(kept)


def _claims_within(claims: OwnedPixels, cover: _ClassCover) -> OwnedPixels:
    """Return the claims of the cover's polygons, counted from its tile's corner."""
    inside = np.flatnonzero(cover.tile.holds(claims.rows, claims.cols))
    inside = inside[np.isin(claims.owners[inside], cover.owners)]
    return claims.take(inside).moved(-cover.tile.top, -cover.tile.left)


def class_covers(
    geometries: np.ndarray, classes: np.ndarray, area: Window
) -> Iterator[_ClassCover]:
    polygons = np.flatnonzero(shapely.area(geometries) > 0)
    tree = shapely.STRtree(geometries[polygons])
    for tile in (extent(geometries[polygons]) & area).tiles(_TILE_SIDE, _TILE_SIDE):
        near = polygons[tree.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom))]
        yield from _covers_of_tile(geometries, classes, near, tile)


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
