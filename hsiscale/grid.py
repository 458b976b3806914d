"""Where pixels are: windows of a raster, and a raster's place on the Earth."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

IDENTITY = Affine.identity()


class Window(NamedTuple):
    """Rows from `top` up to `bottom`, and columns from `left` up to `right`."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, rows: np.ndarray, cols: np.ndarray) -> "Window":
        return cls(int(rows.min()), int(rows.max()) + 1, int(cols.min()), int(cols.max()) + 1)

    @classmethod
    def union(cls, windows: Iterable["Window"]) -> "Window":
        tops, bottoms, lefts, rights = zip(*windows, strict=True)
        return cls(min(tops), max(bottoms), min(lefts), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def size(self) -> int:
        return max(self.bottom - self.top, 0) * max(self.right - self.left, 0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, by: int) -> "Window":
        return Window(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def moved(self, down: int, across: int) -> "Window":
        return Window(self.top + down, self.bottom + down, self.left + across, self.right + across)

    def within(self, outer: "Window") -> "Window":
        """The same pixels, counted from the other window's corner."""
        return self.moved(-outer.top, -outer.left)

    def cut(self, array: np.ndarray) -> np.ndarray:
        """A view of this window in the array's last two dimensions."""
        return array[..., self.top : self.bottom, self.left : self.right]

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return (rows >= self.top) & (rows < self.bottom) & (cols >= self.left) & (cols < self.right)

    def __and__(self, other: "Window") -> "Window":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window(top, min(self.bottom, other.bottom), left, min(self.right, other.right))

    def tiles(self, height: int, width: int) -> Iterator["Window"]:
        """The parts of this window in each cell of a lattice that starts at row 0, column 0."""
        if self.size:
            for top in range(self.top - self.top % height, self.bottom, height):
                for left in range(self.left - self.left % width, self.right, width):
                    yield Window(top, top + height, left, left + width) & self


def apply_transform(transform: Affine, x: Any, y: Any) -> tuple[Any, Any]:
    """An affine transform of numbers or arrays."""
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


@dataclass(frozen=True)
class Grid:
    """`crs` is WKT. `gcps` holds (row, column, x, y, z) for a raster that has no transform."""

    height: int
    width: int
    transform: Affine = IDENTITY
    crs: str | None = None
    gcps: tuple[tuple[float, ...], ...] = ()

    @property
    def window(self) -> Window:
        return Window(0, self.height, 0, self.width)

    @property
    def georeferenced(self) -> bool:
        return self.transform != IDENTITY

    @property
    def rotated(self) -> bool:
        return bool(self.transform.b or self.transform.d)

    @property
    def crs_name(self) -> str | None:
        """The CRS as an authority's code where it has one, and otherwise as WKT."""
        from rasterio.crs import CRS

        return CRS.from_wkt(self.crs).to_string() if self.crs else None

    def part(self, window: Window) -> "Grid":
        height, width = window.shape
        moved = self.transform @ Affine.translation(window.left, window.top)
        return replace(self, height=height, width=width, transform=moved)

    def same_crs(self, other: "Grid") -> bool:
        from rasterio.crs import CRS

        if self.crs == other.crs or not self.crs or not other.crs:
            return self.crs == other.crs
        first, second = CRS.from_wkt(self.crs), CRS.from_wkt(other.crs)
        return bool(first == second or (first.to_epsg() or 0) == second.to_epsg())

    def locate(self, other: "Grid") -> Window | None:
        """The other grid as a window of this one, or None if their pixels do not line up."""
        if self.georeferenced != other.georeferenced or not self.same_crs(other):
            return None
        if self.gcps and other.gcps and self.gcps != other.gcps:
            return None
        x, y = np.array([0, other.width, 0]), np.array([0, 0, other.height])
        cols, rows = apply_transform(~self.transform, *apply_transform(other.transform, x, y))
        top, left = round(rows[0]), round(cols[0])
        if max(np.abs(rows - y - top).max(), np.abs(cols - x - left).max()) > 0.01:
            return None
        return other.window.moved(top, left)

    def matches(self, other: "Grid") -> bool:
        return self.locate(other) == self.window


def overlapping(boxes: np.ndarray, window: Window) -> np.ndarray:
    """Return the indices of the windows, held as rows of an array, that meet this one."""
    top, bottom, left, right = boxes.T
    shares_rows = np.minimum(bottom, window.bottom) > np.maximum(top, window.top)
    shares_cols = np.minimum(right, window.right) > np.maximum(left, window.left)
    return np.flatnonzero(shares_rows & shares_cols)
