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
    pieces = shapely.get_parts(shapely.intersection(shapely.union_all(polygons), frame))
    changes = np.zeros((height, width + 1))
    for polygon in pieces[shapely.area(pieces) > 0]:
        for index, ring in enumerate(shapely.get_rings(polygon)):
            corners = shapely.get_coordinates(ring) - (window.left, window.top)
            is_hole = index > 0
            points = _cut_at_pixel_edges(corners if ring.is_ccw == is_hole else corners[::-1])
            middle_x, middle_y = ((points[:-1] + points[1:]) / 2).T
            heights = np.diff(points[:, 1])
            rows = np.clip(middle_y.astype(int), 0, height - 1)
            cols = np.clip(middle_x.astype(int), 0, width - 1)
            share_on_left = middle_x - cols
            np.add.at(changes, (rows, cols), heights * (1 - share_on_left))
            np.add.at(changes, (rows, cols + 1), heights * share_on_left)
    return changes.cumsum(axis=1)[:, :width].clip(0, 1)


def _cut_at_pixel_edges(corners: np.ndarray) -> np.ndarray:
    """Add a point to a line of (x, y) corners wherever it passes from one pixel to the next."""
    numbers = np.arange(len(corners))
    positions = [numbers.astype(float)]  # Along the line: 2.5 is halfway from corner 2 to 3.
    for values in corners.T:
        starts, ends = values[:-1], values[1:]
        first_edges = np.floor(np.minimum(starts, ends)) + 1
        counts = np.maximum(np.ceil(np.maximum(starts, ends)) - first_edges, 0).astype(int)
        sides = np.repeat(numbers[:-1], counts)
        edges = first_edges[sides] + np.arange(len(sides)) - (counts.cumsum() - counts)[sides]
        positions.append(sides + (edges - starts[sides]) / (ends - starts)[sides])
    in_order = np.sort(np.concatenate(positions))
    return np.column_stack([np.interp(in_order, numbers, values) for values in corners.T])
