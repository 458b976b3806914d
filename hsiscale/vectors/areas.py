"""The exact share of each pixel that polygons cover."""

import numpy as np
import shapely

from hsiscale.grid import Window


def covered_shares(polygons: np.ndarray, window: Window) -> np.ndarray:
    """Return the window as (y, x) shares from 0 to 1, for valid polygons in pixel coordinates.

    This is Green's theorem, pixel by pixel. Each piece of an outline adds its signed height to
    all the pixels on its right, and a part of that to the pixel that it runs through.
    """
    height, width = window.shape
    frame = shapely.box(window.left, window.top, window.right, window.bottom)
    pieces = shapely.get_parts(shapely.intersection(_without_overlaps(polygons), frame))
    rings, owners = shapely.get_rings(pieces[shapely.area(pieces) > 0], return_index=True)
    is_hole = np.diff(owners, prepend=-1) == 0
    corners, ring_of = shapely.get_coordinates(rings, return_index=True)
    corners -= (window.left, window.top)
    is_side = ring_of[:-1] == ring_of[1:]
    starts, ends, sides = _cut_at_pixel_edges(corners[:-1][is_side], corners[1:][is_side])
    signs = np.where(shapely.is_ccw(rings) == is_hole, 1, -1)[ring_of[:-1][is_side]]
    heights = (ends - starts)[:, 1] * signs[sides]
    middle_x, middle_y = ((starts + ends) / 2).T
    rows = np.clip(middle_y.astype(int), 0, height - 1)
    cols = np.clip(middle_x.astype(int), 0, width - 1)
    share_on_left = middle_x - cols
    changes = np.zeros((height, width + 1))
    np.add.at(changes, (rows, cols), heights * (1 - share_on_left))
    np.add.at(changes, (rows, cols + 1), heights * share_on_left)
    return changes.cumsum(axis=1)[:, :width].clip(0, 1)


def _without_overlaps(polygons: np.ndarray) -> np.ndarray:
    """Unite those that overlap. The others add up as they are, and uniting them would be slow."""
    first, second = shapely.STRtree(polygons).query(polygons)
    first, second = first[first < second], second[first < second]
    overlap = shapely.relate_pattern(polygons[first], polygons[second], "T********")
    united = np.isin(np.arange(len(polygons)), [first[overlap], second[overlap]])
    return np.append(polygons[~united], shapely.union_all(polygons[united]))


def _cut_at_pixel_edges(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut lines between (x, y) points wherever they pass from one pixel to the next.

    Returns the pieces' starts and ends, and the index of the line that each is part of.
    """
    numbers = np.arange(len(starts))
    lines = [numbers, numbers]
    positions = [np.zeros(len(starts)), np.ones(len(starts))]  # Along each line, from 0 to 1.
    for start, end in zip(starts.T, ends.T, strict=True):
        first_edges = np.floor(np.minimum(start, end)) + 1
        counts = np.maximum(np.ceil(np.maximum(start, end)) - first_edges, 0).astype(int)
        cut = np.repeat(numbers, counts)
        edges = first_edges[cut] + np.arange(len(cut)) - (counts.cumsum() - counts)[cut]
        lines.append(cut)
        positions.append((edges - start[cut]) / (end - start)[cut])
    line, position = np.concatenate(lines), np.concatenate(positions)
    order = np.lexsort((position, line))
    line, position = line[order], position[order]
    points = starts[line] + position[:, None] * (ends - starts)[line]
    is_piece = line[:-1] == line[1:]
    return points[:-1][is_piece], points[1:][is_piece], line[:-1][is_piece]
