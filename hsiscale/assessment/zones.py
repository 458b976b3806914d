"""What one map or many hold in each of some zones, such as crowns, fields or districts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import shapely

from hsiscale.assessment.areas import has_areas, hectares_of_any_pixel, pixel_hectares
from hsiscale.assessment.leakage import Leakage
from hsiscale.assessment.scanning import CHUNK_SIDE, read_pixels, read_window, scanned_legend
from hsiscale.bands import Band
from hsiscale.engine.progress import stage
from hsiscale.errors import LabelError, SceneError, warn
from hsiscale.grid import LEAST_SHARE, Grid, OwnedPixels, Window, overlapping
from hsiscale.labels.table import Pixels
from hsiscale.legend import MAX_CODE, Legend
from hsiscale.scenes.combining.regridding import footprint_on, regrid
from hsiscale.scenes.maps import amounts_in
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.vectors.burning import covered_pixels, listed_pixels
from hsiscale.vectors.features import Features
from hsiscale.vectors.placing import to_pixel_coordinates

_CENTRE = 0.5 + 1e-7  # So that a centre on the line between two zones lies in just one.
_DECIMALS = 8  # A square centimetre, in hectares. More would show only rounding.


class Contents(NamedTuple):
    """`amounts` and `hectares` are (zones, classes). An amount is in pixels' worth.

    Attributes:
        cover: How many pixels' worth of each zone has data.
        centres: How many of those pixels have their centres in it.
        trained: The pixels' worth that trained the map. It is left out, if a `Leakage` is given.
        hectares: None unless every map has a CRS.
    """

    legend: Legend
    cover: np.ndarray
    centres: np.ndarray
    trained: np.ndarray
    amounts: np.ndarray
    hectares: np.ndarray | None

    @property
    def means(self) -> np.ma.MaskedArray:
        """(zones, classes), masked for a zone with no data."""
        cover = np.ma.masked_equal(self.cover, 0)[:, None]
        return np.ma.round(self.amounts / cover, _DECIMALS)

    @property
    def commonest(self) -> np.ndarray:
        """Each zone's place in the legend. Of classes that tie, it has the first."""
        return np.asarray(self.means.filled(0).astype(np.float32).argmax(axis=1))

    def columns(self, unit: str) -> list[tuple[str, np.ndarray]]:
        """Return a named column for each class, with its "mean", its "ha" or its "px"."""
        tables = {"mean": self.means, "ha": self.hectares, "px": self.amounts}
        table = np.round(cast(np.ndarray, tables[unit]), _DECIMALS)
        return [(f"{name}_{unit}", table[:, place]) for place, name in enumerate(self.legend.names)]


def measure_zones(
    rasters: Sequence[Scene],
    zones: Features,
    crs: str | None = None,
    leakage: Leakage | None = None,
    by_cover: bool = True,
) -> Contents:
    """Add up the shares of pixels that each zone covers, or else the pixels that it would label.

    Where maps overlap, the first one counts.
    """
    if len(rasters) > 1 and not all(raster.grid.georeferenced for raster in rasters):
        raise SceneError("Maps with no georeferencing cannot share zones. Give one at a time.")
    if len({raster.holds for raster in rasters}) > 1:
        raise SceneError(
            "The maps are of different kinds. Give one kind at a time, or add --holds."
        )
    count = len(zones.geometries)
    with stage("Measuring zones", 2 * len(rasters)) as advance:
        legends = []
        for raster in rasters:
            legends.append(scanned_legend(raster))
            advance()
        if len({legend.named for legend in legends}) > 1:
            raise SceneError("Only some of the maps name their classes. Give those by themselves.")
        legend, new_codes = Legend.join(legends)
        totals = Contents(legend, *np.zeros((3, count)), *np.zeros((2, count, len(legend))))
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
            places = np.zeros(MAX_CODE + 1, int)  # In the joint legend, by this map's codes.
            places[list(new_codes[number])] = np.searchsorted(
                legend.codes, [*new_codes[number].values()]
            )
            for pixels in _pixels_of(geometries, raster.grid, by_cover):
                if len((pixels := _beyond(earlier, pixels, raster.name)).rows):
                    _add(totals, raster, places, pixels, near, geometries, leakage)
            advance()
    is_placed = all(has_areas(raster.grid) for raster in rasters)
    return totals if is_placed else totals._replace(hectares=None)


def require_pixels(count: float, zones: Features) -> None:
    if not count:
        raise LabelError(f"Nothing in {zones.title} lies on a mapped pixel. Check its CRS.")


@dataclass(frozen=True)
class _HasData(Reader):
    raster: Scene

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        has_data, _ = amounts_in(self.raster, read_window(self.raster, window))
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


def _pixels_of(geometries: np.ndarray, grid: Grid, by_cover: bool) -> Iterator[OwnedPixels]:
    """Yield the zones' pixels, a chunk of the map at a time."""
    left, top, _, _ = shapely.bounds(geometries).T
    order = np.lexsort((left, top // CHUNK_SIDE))  # So that few chunks are read twice.
    for batch in (covered_pixels if by_cover else listed_pixels)(geometries[order], grid):
        batch = batch._replace(owners=order[batch.owners])
        yield from map(batch.take, Pixels(batch.rows, batch.cols).blocks(CHUNK_SIDE // 2))


def _beyond(earlier: Sequence[Scene], pixels: OwnedPixels, name: str) -> OwnedPixels:
    """Return the pixels that no earlier map has counted."""
    for other in earlier:
        rows, cols = pixels.rows, pixels.cols
        if len(rows) and (is_counted := read_pixels(other, rows, cols)[0] == 1).any():
            warn(f"Where {other.name} and {name} overlap, only the first of them counts.")
            pixels = pixels.take(~is_counted)
    return pixels


def _add(
    totals: Contents,
    raster: Scene,
    places: np.ndarray,
    pixels: OwnedPixels,
    zones: np.ndarray,
    geometries: np.ndarray,
    leakage: Leakage | None,
) -> None:
    """The pixels' owners count through the `geometries`, which are those of the `zones`."""
    has_data, contents = amounts_in(raster, read_pixels(raster, pixels.rows, pixels.cols))
    rows, cols, owners, shares = pixels.take(has_data)
    if not len(rows):
        return
    assert shares is not None and totals.hectares is not None
    has_centre = shares > 1 - LEAST_SHARE
    cut = ~has_centre
    shapely.prepare(geometries[np.unique(owners[cut])])
    has_centre[cut] = shapely.contains_xy(
        geometries[owners[cut]], cols[cut] + _CENTRE, rows[cut] + _CENTRE
    )
    if leakage:
        is_label = leakage.find(rows, cols, raster)
        np.add.at(totals.trained, zones[owners], shares * is_label)
        shares = shares * ~is_label
    np.add.at(totals.cover, zones[owners], shares)
    np.add.at(totals.centres, zones[owners], has_centre.astype(float))
    hectares = _hectares(raster.grid, rows, cols)
    for codes, amounts in contents:
        cells = zones[owners] * len(totals.legend) + places[codes]
        np.add.at(totals.amounts.reshape(-1), cells, amounts * shares)
        np.add.at(totals.hectares.reshape(-1), cells, amounts * shares * hectares)


def _hectares(grid: Grid, rows: np.ndarray, cols: np.ndarray) -> np.ndarray | float:
    each = hectares_of_any_pixel(grid)
    if each is not None:
        return each
    window = Window.around(rows, cols)
    return np.asarray(pixel_hectares(grid, window)[rows - window.top, cols - window.left])
