"""What one map or many hold in each of some zones, such as crowns, fields or districts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely

from hsiscale.assessment.areas import has_areas, hectares_of_any_pixel, pixel_hectares
from hsiscale.assessment.leakage import Leakage
from hsiscale.assessment.scanning import CHUNK_SIDE, classes_in, legend_of_map, read_window
from hsiscale.bands import Band
from hsiscale.engine.progress import stage
from hsiscale.errors import LabelError, SceneError, warn
from hsiscale.grid import Grid, Window, overlapping
from hsiscale.labels.pixels import Pixels
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.combining.regridding import footprint_on, regrid
from hsiscale.scenes.fraction_rasters import as_fractions, is_map_of_fractions
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.burning import BurntTile, Claims, claimed_pixels
from hsiscale.vectors.features import Features
from hsiscale.vectors.placing import to_pixel_coordinates


class Contents(NamedTuple):
    """`amounts` and `hectares` are (zones, classes). An amount is in pixels' worth.

    Attributes:
        pixels: How many of each zone's pixels have data.
        trained: How many more trained their map. They are left out, if a `Leakage` is given.
        hectares: None unless every map has a CRS.
    """

    legend: Legend
    pixels: np.ndarray
    trained: np.ndarray
    amounts: np.ndarray
    hectares: np.ndarray | None

    @property
    def commonest(self) -> np.ndarray:
        """Each zone's place in the legend. Of classes that tie, it has the first."""
        return np.asarray(self.amounts.argmax(axis=1))


def measure_zones(
    rasters: Sequence[Scene],
    zones: Features,
    crs: str | None = None,
    leakage: Leakage | None = None,
) -> Contents:
    """Add up the pixels that each zone would label. Where maps overlap, the first one counts."""
    if len(rasters) > 1 and not all(raster.grid.georeferenced for raster in rasters):
        raise SceneError("Maps with no georeferencing cannot share zones. Give one at a time.")
    if len(set(map(is_map_of_fractions, rasters))) > 1:
        raise SceneError("Some maps hold classes and others fractions. Give one kind at a time.")
    count = len(zones.geometries)
    with stage("Measuring zones", 2 * len(rasters)) as advance:
        legends = []
        for raster in rasters:
            legends.append(legend_of_map(raster))
            advance()
        legend, columns = _joint_legend(legends)
        totals = Contents(legend, *np.zeros((2, count), int), *np.zeros((2, count, len(legend))))
        shared = rasters[0].grid
        boxes = np.array([_box_on(shared, raster.grid) for raster in rasters])
        in_shared = shapely.STRtree(to_pixel_coordinates(zones, shared, crs))
        for number, raster in enumerate(rasters):
            top, bottom, left, right = box = Window(*boxes[number].tolist())
            earlier = _with_data([rasters[n] for n in overlapping(boxes[:number], box)], raster)
            near = np.sort(in_shared.query(shapely.box(left, top, right, bottom)))
            geometries = in_shared.geometries[near]
            if raster.grid != shared:
                geometries = to_pixel_coordinates(
                    replace(zones, geometries=zones.geometries[near]), raster.grid, crs
                )
            for claims in _claims(geometries, raster.grid):
                claims = claims._replace(owners=near[claims.owners])
                claims = _beyond(earlier, claims, raster.name)
                _add(totals, raster, columns[number], claims, leakage)
            advance()
    is_placed = all(has_areas(raster.grid) for raster in rasters)
    return totals if is_placed else totals._replace(hectares=None)


def require_pixels(count: int, zones: Features) -> None:
    if not count:
        raise LabelError(f"Nothing in {zones.title} lies on a mapped pixel. Check its CRS.")


def _joint_legend(legends: Sequence[Legend]) -> tuple[Legend, list[dict[int, int]]]:
    """Match classes by name. Return them all, and each map's places among them by its codes."""
    if len({legend.named for legend in legends}) > 1:
        raise SceneError("Only some of the maps name their classes. Give those by themselves.")
    codes: dict[str, int] = {}
    colours = {}
    for code, name, colour in (entry for legend in legends for entry in legend):
        if name not in codes:
            codes[name] = max(codes.values()) + 1 if code in colours else code
            colours[codes[name]] = colour
    joint = Legend.of(colours, {code: name for name, code in codes.items()}, colours)
    places = {name: place for place, name in enumerate(joint.names)}
    return joint, [{code: places[name] for code, name, _ in own} for own in legends]


def _decoded(raster: Scene, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the pixels in (bands, ...) have data, and their fractions or codes."""
    if is_map_of_fractions(raster):
        fractions = as_fractions(raster, as_floats(stored, raster.nodata))
        return ~np.isnan(fractions).any(axis=0), fractions
    (has_class,), codes = classes_in(raster, stored)
    return has_class, codes


@dataclass(frozen=True)
class _HasData(Reader):
    raster: Scene

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        has_data, _ = _decoded(self.raster, read_window(self.raster, window))
        return has_data[np.newaxis].view(np.uint8)


def _box_on(shared: Grid, grid: Grid) -> Window:
    """Return a window of the shared grid that holds the other, with a margin for curved edges."""
    return grid.window.grown(1) if grid == shared else footprint_on(grid, shared).grown(1)


def _with_data(others: Sequence[Scene], raster: Scene) -> list[Scene]:
    """Return where each other map has data, on this one's grid."""
    planes = (
        replace(other, bands=(Band(),), nodata=None, reader=_HasData(other)) for other in others
    )
    return [regrid(plane, raster.grid) for plane in planes]


def _claims(geometries: np.ndarray, grid: Grid) -> Iterator[Claims]:
    """Yield the zones' pixels, a chunk of the map at a time."""
    left, top, right, bottom = shapely.bounds(geometries).T
    near = np.flatnonzero(
        (right >= 0) & (bottom >= 0) & (left <= grid.width) & (top <= grid.height)
    )
    # Neighbours are burnt together, so that few chunks are read twice.
    near = near[np.lexsort((left[near], top[near] // CHUNK_SIDE))]
    for batch in claimed_pixels(geometries[near], grid):
        if isinstance(batch, BurntTile):
            rows, cols = np.nonzero(batch.mask)
            owners = np.full(len(rows), batch.owner)
            batch = Claims(rows + batch.tile.top, cols + batch.tile.left, owners)
        for own in Pixels(batch.rows, batch.cols).blocks(CHUNK_SIDE // 2):
            yield Claims(batch.rows[own], batch.cols[own], near[batch.owners[own]])


def _stored(raster: Scene, claims: Claims) -> np.ndarray:
    """Return (bands, pixels)."""
    window = Window.around(claims.rows, claims.cols)
    return read_window(raster, window)[:, claims.rows - window.top, claims.cols - window.left]


def _beyond(earlier: Sequence[Scene], claims: Claims, name: str) -> Claims:
    """Return the pixels that no earlier map has counted."""
    for other in earlier:
        if len(claims.rows) and (is_counted := _stored(other, claims)[0] == 1).any():
            warn(f"Where {other.name} and {name} overlap, only the first of them counts.")
            claims = Claims(*(column[~is_counted] for column in claims))
    return claims


def _add(
    totals: Contents,
    raster: Scene,
    columns: dict[int, int],
    claims: Claims,
    leakage: Leakage | None,
) -> None:
    if not len(claims.rows):
        return
    has_data, values = _decoded(raster, _stored(raster, claims))
    if leakage:
        is_label = leakage.find(claims.rows[has_data], claims.cols[has_data], raster)
        np.add.at(totals.trained, claims.owners[has_data][is_label], 1)
        has_data[has_data] = ~is_label
    rows, cols, owners = (column[has_data] for column in claims)
    if not len(rows):
        return
    hectares = _hectares(raster.grid, rows, cols)
    assert totals.hectares is not None
    np.add.at(totals.pixels, owners, 1)
    if is_map_of_fractions(raster):
        parts = list(zip(columns.values(), values[:, has_data].astype(float), strict=True))
    else:
        by_code = np.zeros(MAX_CODE + 1, int)
        by_code[list(columns)] = list(columns.values())
        parts = [(by_code[values[0, has_data]], np.ones(len(rows)))]
    for column, amounts in parts:
        cells = owners * len(totals.legend) + column
        np.add.at(totals.amounts.reshape(-1), cells, amounts)
        np.add.at(totals.hectares.reshape(-1), cells, amounts * hectares)


def _hectares(grid: Grid, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | float:
    each = hectares_of_any_pixel(grid)
    if each is not None:
        return each
    window = Window.around(rows, cols)
    return np.asarray(pixel_hectares(grid, window)[rows - window.top, cols - window.left])
