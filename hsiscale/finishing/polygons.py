"""A map's patches as polygons, by GDAL's polygoniser, with no seams and in bounded memory.

The map is traced strip by strip. A patch that reaches a strip's lower edge stays open, and gathers
its pieces from the strips below until it ends.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import rasterio.features
import shapely
from affine import Affine
from numpy.typing import ArrayLike

from hsiscale.assessment.areas import has_areas, pixel_hectares, uniform_hectares
from hsiscale.assessment.scanning import classes_in, read_plane
from hsiscale.engine.progress import stage
from hsiscale.grid import Grid, Window
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.burning import burn

_STRIP_ROWS = 100  # Fewer make more seams to unite.
_STRIP_PIXELS = 1 << 20  # At most, since each may be a polygon.
_LEAST_POINTS_TO_UNITE = 2000


class Patches(NamedTuple):
    """Polygons in the map's columns and rows. Without a CRS, their hectares are NaN."""

    polygons: np.ndarray
    codes: np.ndarray
    hectares: np.ndarray

    def take(self, chosen: np.ndarray) -> "Patches":
        return Patches(*(column[chosen] for column in self))


class _Rings(NamedTuple):
    """As integers they take a tenth of the memory that Shapely's would."""

    points: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, rings: np.ndarray) -> "_Rings":
        return cls(shapely.get_coordinates(rings).astype(np.int32), shapely.get_num_points(rings))


@dataclass(eq=False)
class _OpenPatch:
    """Its pieces touch one another. `holes` are those that have been taken out of them."""

    code: int
    pieces: list[shapely.Polygon]
    hectares: float
    holes: list[_Rings] = field(default_factory=list)
    united_points: int = 0

    def take_in(self, other: "_OpenPatch") -> None:
        self.pieces += other.pieces
        self.holes += other.holes
        self.hectares += other.hectares
        other.pieces = []

    def tidy(self) -> None:
        """Unite the pieces whenever they have doubled, so that the work keeps in step with them."""
        points = shapely.get_num_coordinates(self.pieces).sum()
        if points > max(2 * self.united_points, _LEAST_POINTS_TO_UNITE):
            self._unite()
            self.united_points = int(shapely.get_num_coordinates(self.pieces).sum())

    def polygon(self) -> shapely.Polygon:
        if len(self.pieces) == 1 and not self.holes:
            return self.pieces[0]
        self._unite()
        parts = [_Rings.of(shapely.get_exterior_ring(self.pieces)), *self.holes]
        points = np.concatenate([part.points for part in parts], dtype=float)
        return _polygons(points, np.concatenate([part.lengths for part in parts]))[0]

    def _unite(self) -> None:
        """Leave one outline. A hole is closed for good, so it need never be united again."""
        whole = shapely.union_all(self._without_holes(self.pieces))
        self.pieces = list(self._without_holes([whole]))

    def _without_holes(self, polygons: Sequence[shapely.Polygon]) -> np.ndarray:
        rings, owners = shapely.get_rings(polygons, return_index=True)
        is_outline = np.diff(owners, prepend=-1) > 0
        if not is_outline.all():
            self.holes.append(_Rings.of(rings[~is_outline]))
        return shapely.polygons(rings[is_outline])


def _polygons(
    points: np.ndarray, lengths: ArrayLike, ring_counts: ArrayLike | None = None
) -> np.ndarray:
    """Make polygons of so many rings each, or else one of them all."""
    counts = np.size(lengths) if ring_counts is None else ring_counts
    offsets = [np.append(0, np.cumsum(each)) for each in (lengths, counts)]
    return shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets)


def trace_patches(raster: Scene) -> Iterator[Patches]:
    """Yield the patches that end in each strip. Pixels join by their sides, as in the sieve."""
    grid = raster.grid
    rows = max(min(_STRIP_ROWS, _STRIP_PIXELS // grid.width), 1)
    strips = list(grid.window.tiles(rows, grid.width))
    above: dict[_OpenPatch, list[shapely.Polygon]] = {}  # With their pieces at the last edge.
    with stage("Tracing polygons", len(strips)) as advance:
        for strip in strips:
            pieces = _trace(raster, strip)
            _, top, _, bottom = shapely.bounds(pieces.polygons).T
            goes_on = (bottom == strip.bottom) & (strip.bottom < grid.height)
            at_an_edge = goes_on | (top == strip.top)
            patches = _join(above, pieces.take(at_an_edge), strip.top)
            below: dict[_OpenPatch, list[shapely.Polygon]] = {}
            at_edges = zip(patches, pieces.polygons[at_an_edge], goes_on[at_an_edge], strict=True)
            for patch, piece, is_open in at_edges:
                if is_open:
                    below.setdefault(patch, []).append(piece)
            met = dict.fromkeys([*above, *patches])
            ended = [patch for patch in met if patch.pieces and patch not in below]
            inner = pieces.take(~at_an_edge)
            yield Patches(
                np.array([*inner.polygons, *(patch.polygon() for patch in ended)], object),
                np.array([*inner.codes, *(patch.code for patch in ended)], np.int32),
                np.array([*inner.hectares, *(patch.hectares for patch in ended)], float),
            )
            for patch in below:
                patch.tidy()
            above = below
            advance()


def _trace(raster: Scene, strip: Window) -> Patches:
    has_class, codes = classes_in(raster, read_plane(raster, strip))
    corner = Affine.translation(0, strip.top)
    found, ring_counts, rings = [], [], []
    for shape, code in rasterio.features.shapes(codes, has_class, transform=corner):
        found.append(code)
        ring_counts.append(len(shape["coordinates"]))
        rings += shape["coordinates"]
    points = np.fromiter(chain.from_iterable(chain.from_iterable(rings)), float).reshape(-1, 2)
    lengths = list(map(len, rings))
    polygons = _polygons(points, lengths, ring_counts) if found else np.zeros(0, object)
    return Patches(polygons, np.array(found, np.int32), _hectares(polygons, raster.grid, strip))


def _hectares(polygons: np.ndarray, grid: Grid, strip: Window) -> np.ndarray:
    each = uniform_hectares(grid) if has_areas(grid) else np.nan
    if each is not None or not len(polygons):
        return np.asarray(shapely.area(polygons) * (each or 0))
    owners = burn(polygons, strip, numbered=True)
    return np.bincount(owners.ravel(), pixel_hectares(grid, strip).ravel())[1:]


def _join(
    above: dict[_OpenPatch, list[shapely.Polygon]], pieces: Patches, row: int
) -> list[_OpenPatch]:
    """Add each piece to the open patch that it continues, if any, and return the pieces' patches.

    A patch that a piece joins to another is left with no pieces.
    """
    owners = [patch for patch, of_patch in above.items() for _ in of_patch]
    upper = _owners_along(row, np.array(list(chain.from_iterable(above.values())), object))
    lower = _owners_along(row, pieces.polygons)
    patches = [
        _OpenPatch(code, [polygon], hectares)
        for polygon, code, hectares in zip(*(column.tolist() for column in pieces), strict=True)
    ]
    joined_to: dict[_OpenPatch, _OpenPatch] = {}

    def final(patch: _OpenPatch) -> _OpenPatch:
        while patch in joined_to:
            patch = joined_to[patch]
        return patch

    for one, other in sorted({(upper[col], lower[col]) for col in upper.keys() & lower.keys()}):
        pair = final(patches[other]), final(owners[one])
        smaller, larger = sorted(pair, key=lambda patch: len(patch.pieces))
        if smaller is not larger and smaller.code == larger.code:
            larger.take_in(smaller)
            joined_to[smaller] = larger
    return [final(patch) for patch in patches]


def _owners_along(row: int, polygons: np.ndarray) -> dict[int, int]:
    """Return the index of the polygon whose outline runs along this edge, for each column."""
    points, owners = shapely.get_coordinates(shapely.get_exterior_ring(polygons), return_index=True)
    cols, rows = points.astype(int).T
    is_along = (rows[:-1] == row) & (rows[1:] == row) & (owners[:-1] == owners[1:])
    sides = np.column_stack([cols[:-1], cols[1:], owners[1:]])[is_along].tolist()
    return {col: owner for *ends, owner in sides for col in range(min(ends), max(ends))}
