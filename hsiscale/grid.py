"""Where pixels are: windows of a raster, and a raster's place on the Earth."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from affine import Affine

from hsiscale.errors import LabelError

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

Coordinate = TypeVar("Coordinate", float, np.ndarray)

ControlPoint = tuple[float, ...]  # Row, column, x, y and perhaps z.

IDENTITY = Affine.identity()
_ALIGNMENT_TOLERANCE = 0.01  # Pixels.
_FIT_TOLERANCE = 0.5  # How far, in pixels, a transform may miss a control point.
_ROUNDING_PIXELS = 1e-6  # A fitted rotation that moves no control point further is none.
# Control points on both sides of the antimeridian lie past this longitude, and within this span of
# latitudes. Those of a map of the world do not.
_FAR_LONGITUDE = 150
_MOST_LATITUDES = 60


class Window(NamedTuple):
    """Rows from `top` up to `bottom`, and columns from `left` up to `right`."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, rows: np.ndarray, cols: np.ndarray) -> "Window":
        """Return the smallest window that holds these pixels."""
        return cls(
            top=int(rows.min()),
            bottom=int(rows.max()) + 1,
            left=int(cols.min()),
            right=int(cols.max()) + 1,
        )

    @classmethod
    def union(cls, windows: Iterable["Window"]) -> "Window":
        """Return the smallest window that holds them all."""
        tops, bottoms, lefts, rights = zip(*windows, strict=True)
        return cls(min(tops), max(bottoms), min(lefts), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def size(self) -> int:
        """The number of pixels, which is 0 for the overlap of windows that do not meet."""
        return max(self.bottom - self.top, 0) * max(self.right - self.left, 0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, by: int) -> "Window":
        return Window(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def moved(self, down: int, across: int) -> "Window":
        return Window(self.top + down, self.bottom + down, self.left + across, self.right + across)

    def within(self, outer: "Window") -> "Window":
        """Return the same pixels, counted from the other window's corner."""
        return self.moved(-outer.top, -outer.left)

    def cut(self, array: np.ndarray) -> np.ndarray:
        """Return a view of this window in the array's last two dimensions."""
        return array[..., self.top : self.bottom, self.left : self.right]

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return, for each pixel, whether it lies in the window."""
        return (rows >= self.top) & (rows < self.bottom) & (cols >= self.left) & (cols < self.right)

    def __and__(self, other: "Window") -> "Window":
        """Return the overlap. If there is none, its `size` is 0."""
        top, bottom, left, right = other
        return Window(  # Planning calls it for every tile, and `max` would take twice as long.
            top if top > self.top else self.top,
            bottom if bottom < self.bottom else self.bottom,
            left if left > self.left else self.left,
            right if right < self.right else self.right,
        )

    def tiles(self, height: int, width: int) -> Iterator["Window"]:
        """Yield this window's part of each cell in a lattice that starts at row 0, column 0."""
        if not self.size:
            return
        first_top = self.top - self.top % height
        first_left = self.left - self.left % width
        for top in range(first_top, self.bottom, height):
            for left in range(first_left, self.right, width):
                yield Window(top, top + height, left, left + width) & self


def apply_transform(
    transform: Affine, x: Coordinate, y: Coordinate
) -> tuple[Coordinate, Coordinate]:
    """Return the transformed x and y, of one point or of arrays of them."""
    return (
        transform.a * x + transform.b * y + transform.c,
        transform.d * x + transform.e * y + transform.f,
    )


@dataclass(frozen=True)
class Grid:
    """A raster's size and place.

    Attributes:
        transform: From (column, row) to (x, y). The identity means that there is none.
        crs: As WKT.
        gcps: Control points as (row, column, x, y, z), for a file that has no transform. Maps keep
            them, and `transform` is then the one that fits them, if any does.
    """

    height: int
    width: int
    transform: Affine = IDENTITY
    crs: str | None = None
    gcps: tuple[ControlPoint, ...] = ()

    @classmethod
    def of_control_points(
        cls, height: int, width: int, gcps: tuple[ControlPoint, ...], crs: str | None
    ) -> "Grid":
        """Return the grid of a raster that only control points place."""
        fitted = _fitted_transform(gcps, in_degrees=crs.startswith("GEOG")) if crs else None
        return cls(height, width, IDENTITY if fitted is None else fitted, crs, gcps)

    @classmethod
    def of_dataset(cls, dataset: "DatasetReader") -> "Grid":
        """Return a GDAL dataset's grid. Control points count only where there is no transform."""
        points, points_crs = dataset.gcps if dataset.transform.is_identity else ([], None)
        crs = points_crs or dataset.crs
        wkt = crs.to_wkt() if crs else None
        if points:
            gcps = tuple(
                (point.row, point.col, point.x, point.y, point.z or 0.0) for point in points
            )
            return cls.of_control_points(dataset.height, dataset.width, gcps, wkt)
        return cls(dataset.height, dataset.width, dataset.transform, wkt)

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
    def pixel_side(self) -> float:
        """The side of a square as large as a pixel, in the units of the CRS."""
        return float(abs(self.transform.determinant) ** 0.5)

    @property
    def crs_name(self) -> str | None:
        """The CRS as an authority's code where it has one, and otherwise as WKT."""
        from rasterio.crs import CRS

        return CRS.from_wkt(self.crs).to_string() if self.crs else None

    def part(self, window: Window) -> "Grid":
        """Return the grid of a window of this one."""
        height, width = window.shape
        moved = self.transform @ Affine.translation(window.left, window.top)
        gcps = tuple((row - window.top, col - window.left, *rest) for row, col, *rest in self.gcps)
        if gcps and not self.georeferenced:
            moved = IDENTITY
        return replace(self, height=height, width=width, transform=moved, gcps=gcps)

    def refuse_uneven_control_points(self, name: str) -> None:
        """Refuse to place a file with map coordinates by control points that no transform fits."""
        if self.gcps and not self.georeferenced:
            raise LabelError(
                "The scene is placed by control points that fit no regular grid within half a "
                f"pixel, so {name} cannot be placed on it. Warp the scene first, as with "
                "`gdalwarp -tps scene.tif warped.tif`."
            )

    def same_crs(self, other: "Grid") -> bool:
        """Whether both have the same CRS, however it is spelt, or both have none."""
        from rasterio.crs import CRS

        if self.crs == other.crs or not self.crs or not other.crs:
            return self.crs == other.crs
        mine = CRS.from_wkt(self.crs)
        theirs = CRS.from_wkt(other.crs)
        if mine == theirs:
            return True
        code = mine.to_epsg()
        return code is not None and code == theirs.to_epsg()

    def locate(self, other: "Grid") -> Window | None:
        """Return the other grid as a window of this one, or None if their pixels do not line up."""
        if self.georeferenced != other.georeferenced or not self.same_crs(other):
            return None
        if not self.georeferenced and self.gcps and other.gcps and self.gcps != other.gcps:
            return None
        # Three corners fix a grid: the top left, the top right and the bottom left.
        corner_cols = np.array([0, other.width, 0])
        corner_rows = np.array([0, 0, other.height])
        x, y = apply_transform(other.transform, corner_cols, corner_rows)
        cols, rows = apply_transform(~self.transform, x, y)
        top, left = round(rows[0]), round(cols[0])
        row_error = np.abs(rows - corner_rows - top).max()
        col_error = np.abs(cols - corner_cols - left).max()
        if max(row_error, col_error) > _ALIGNMENT_TOLERANCE:
            return None
        return other.window.moved(top, left)

    def matches(self, other: "Grid") -> bool:
        """Whether both have the very same pixels."""
        return self.locate(other) == self.window


def _fitted_transform(gcps: tuple[ControlPoint, ...], in_degrees: bool) -> Affine | None:
    """Return the transform that fits the points best, if it is within half a pixel of each."""
    rows, cols, x, y = np.array([point[:4] for point in gcps], float).T
    if not np.isfinite([rows, cols, x, y]).all():
        return None
    if in_degrees and _straddles_antimeridian(x, y):
        x = x % 360
    # Counted from their means, map coordinates in the millions lose no precision.
    pixels = np.column_stack([cols - cols.mean(), rows - rows.mean()])
    places = np.column_stack([x - x.mean(), y - y.mean()])
    if min(np.linalg.matrix_rank(pixels), np.linalg.matrix_rank(places)) < 2:  # All on one line.
        return None
    steps, *_ = np.linalg.lstsq(pixels, places, rcond=None)
    steps[np.abs(steps) * np.abs(pixels).max() < _ROUNDING_PIXELS * np.abs(steps).max()] = 0
    (a, d), (b, e) = steps.tolist()
    transform = (
        Affine.translation(float(x.mean()), float(y.mean()))
        @ Affine(a, b, 0, d, e, 0)
        @ Affine.translation(-float(cols.mean()), -float(rows.mean()))
    )
    if transform.is_degenerate:
        return None
    fitted_cols, fitted_rows = apply_transform(~transform, x, y)
    miss = np.hypot(fitted_cols - cols, fitted_rows - rows).max()
    return transform if miss <= _FIT_TOLERANCE else None


def _straddles_antimeridian(longitudes: np.ndarray, latitudes: np.ndarray) -> bool:
    on_both_sides = longitudes.min() < 0 < longitudes.max()
    far_out = np.abs(longitudes).min() > _FAR_LONGITUDE
    return bool(on_both_sides and far_out and np.ptp(latitudes) < _MOST_LATITUDES)


def overlapping(boxes: np.ndarray, window: Window) -> np.ndarray:
    """Return the indices of the windows, held as rows of an array, that meet this one."""
    top, bottom, left, right = boxes.T
    shares_rows = np.minimum(bottom, window.bottom) > np.maximum(top, window.top)
    shares_cols = np.minimum(right, window.right) > np.maximum(left, window.left)
    return np.flatnonzero(shares_rows & shares_cols)


LEAST_SHARE = 1e-4  # Of a pixel. Less comes from rounding.


class OwnedPixels(NamedTuple):
    """Pixels, each with the index of the shape or class that owns it, and any share of it."""

    rows: np.ndarray
    cols: np.ndarray
    owners: np.ndarray
    shares: np.ndarray | None = None

    @classmethod
    def joined(cls, batches: Sequence["OwnedPixels"]) -> "OwnedPixels":
        """Return the batches end to end, in 32 bits."""
        batches = batches or [cls(*np.zeros((3, 0), int))]
        *columns, shares = zip(*batches, strict=True)
        rows, cols, owners = (np.concatenate(column, dtype=np.int32) for column in columns)
        has_shares = shares[0] is not None
        return cls(rows, cols, owners, np.concatenate(shares, dtype="f4") if has_shares else None)

    @classmethod
    def of_planes(cls, shares: np.ndarray, owners: np.ndarray) -> "OwnedPixels":
        """List the (owners, y, x) shares that are more than rounding."""
        planes, rows, cols = np.nonzero(shares > LEAST_SHARE)
        return cls(rows, cols, owners[planes], shares[planes, rows, cols])

    def take(self, chosen: np.ndarray | slice) -> "OwnedPixels":
        shares = None if self.shares is None else self.shares[chosen]
        return OwnedPixels(self.rows[chosen], self.cols[chosen], self.owners[chosen], shares)

    def moved(self, down: int, across: int = 0) -> "OwnedPixels":
        return self._replace(rows=self.rows + down, cols=self.cols + across)
