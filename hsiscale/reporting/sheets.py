"""The maps of a job in one small picture: where they lie, or side by side if they are far apart."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which spares the other commands their time.
from affine import Affine

from hsiscale.grid import Grid, Window
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.maps import Prediction
from hsiscale.reporting import previews
from hsiscale.reporting.content import ShownMap
from hsiscale.reporting.pictures import TRUE_COLOUR, Stretch, as_rgba
from hsiscale.scenes.combining.regridding import (
    are_of_one_area,
    common_lattice,
    footprint_on,
    on_other_grid,
)
from hsiscale.scenes.scene import Scene

_SPARSEST = 8  # Maps that cover less than one part in so many of their area would be specks.
_SPACING = 1.1


class Panel(NamedTuple):
    """A view of a map. `grid` is the view's own, or one that puts it beside the others."""

    raster: Scene
    prediction: Prediction | None
    view: Window
    grid: Grid


@dataclass(frozen=True)
class Sheet:
    """`grid` is that of the picture. `caption` says what it shows, unless that is everything."""

    panels: Sequence[Panel]
    grid: Grid
    caption: str = ""

    def titled(self, title: str) -> str:
        return f"{title}, {self.caption}" if self.caption else title

    def drawn(self, preview: Callable[[Panel], np.ndarray]) -> np.ndarray:
        """Put the panels' (bands, y, x) together. The one whose edge is farthest lies on top."""
        if len(self.panels) == 1:
            return preview(self.panels[0])
        out, deepest = None, np.zeros(self.grid.window.shape)
        for panel in self.panels:
            values, step = preview(panel), previews.step_of(panel.view)
            out = np.full((len(values), *deepest.shape), np.nan) if out is None else out
            depths = scipy.ndimage.distance_transform_edt(np.pad(np.isfinite(values[0]), 1))
            place = footprint_on(panel.grid, self.grid) & self.grid.window
            centre_rows, centre_cols = np.mgrid[place.slices] + 0.5
            rows, cols = on_other_grid(centre_rows, centre_cols, self.grid, panel.grid)
            inside = panel.grid.window.holds(rows, cols)
            rows, cols = (np.where(inside, axis // step, 0).astype(int) for axis in (rows, cols))
            depth = step * depths[rows + 1, cols + 1] * inside
            wins = depth > place.cut(deepest)
            place.cut(out)[:, wins] = values[:, rows[wins], cols[wins]]
            place.cut(deepest)[wins] = depth[wins]
        assert out is not None
        return out

    def map_bands(self) -> np.ndarray:
        """Return the codes or the physical values, with NaN for nodata."""
        return self.drawn(lambda panel: previews.preview_of_bands(panel.raster, panel.view))

    def predicted(self, layer: Layer) -> np.ndarray:
        return self.drawn(lambda panel: previews.predicted(_made_by(panel), panel.view, layer))

    def scene_in_colour(self) -> tuple[str, np.ndarray]:
        """Return a title that names the bands, and the scenes under the maps as RGBA."""
        first = _made_by(self.panels[0])
        _, bands = TRUE_COLOUR.chosen(first.scene, first.predictor.bands)
        channels = self.drawn(lambda one: previews.under_map(_made_by(one), one.view, bands))
        pixels = channels.transpose(1, 2, 0)
        picture = as_rgba(Stretch.of(pixels.reshape(-1, len(bands)))(pixels))
        return "Scene in bands {}, {} and {}".format(*(band + 1 for band in bands)), picture

    def at(self, rows: np.ndarray, cols: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the picture's row and column for points of a grid, or NaN if it lacks them."""
        found = np.full((2, len(rows)), np.nan)
        for raster, _, view, placed in self.panels if len(rows) else ():
            if not (grid.crs or raster is self.panels[0].raster):
                continue  # Without a CRS, the points are the first map's.
            down, across = on_other_grid(rows, cols, grid, raster.grid)
            shown = view.holds(down, across)
            in_view = down[shown] - view.top, across[shown] - view.left
            found[:, shown] = on_other_grid(*in_view, placed, self.grid)
        return found


def _made_by(panel: Panel) -> Prediction:
    assert panel.prediction
    return panel.prediction


def sheet_of_maps(maps: Sequence[ShownMap]) -> Sheet:
    """Show all of each map that is cheap to draw."""
    panels = []
    for raster, prediction in maps:
        views = _scattered_tiles(prediction) or [previews.view_of_map(raster, prediction)]
        panels += [Panel(raster, prediction, view, raster.grid.part(view)) for view in views]
    return _laid_out(panels)


def sheet_of_scenes(whole: Sheet) -> Sheet:
    """A scene costs more to read than its map, so a large job shows only a part of its first."""
    raster, prediction, *_ = whole.panels[0]
    if prediction is None or previews.is_cheap([(_made_by(p), p.view) for p in whole.panels]):
        return whole
    view = previews.view_of_scene(prediction)
    sheet = _laid_out([Panel(raster, prediction, view, raster.grid.part(view))])
    name = prediction.scene.stem if len(whole.panels) > 1 else ""
    return Sheet(sheet.panels, sheet.grid, ", ".join(filter(None, (name, sheet.caption))))


def _scattered_tiles(prediction: Prediction | None) -> list[Window]:
    if prediction is None:
        return []
    mapped = prediction.extent.window
    parts = [(window & mapped).within(mapped) for window in prediction.scene.data_windows]
    parts = [part for part in parts if part.size]
    return parts if len(parts) > 1 and _SPARSEST * sum(p.size for p in parts) < mapped.size else []


def _laid_out(panels: Sequence[Panel]) -> Sheet:
    first, *others = panels
    if not others:
        caption = previews.titled("", first.view, first.raster).removeprefix(", ")
        return Sheet(panels, _thinned(first.grid), caption)
    grids = [panel.grid for panel in panels]
    if are_of_one_area(grids):
        lattice = common_lattice(grids)
        places = [footprint_on(grid, lattice) for grid in grids]
        if _SPARSEST * sum(place.size for place in places) > (whole := Window.union(places)).size:
            return Sheet(panels, _thinned(lattice.part(whole)))
    height, width = np.ceil(_SPACING * np.max([grid.window.shape for grid in grids], axis=0))
    across = min(math.ceil(math.sqrt(len(panels) * height / width)), len(panels))
    moved = []
    for number, panel in enumerate(panels):
        corner = Affine.translation(number % across * width, number // across * height)
        moved.append(panel._replace(grid=Grid(*panel.view.shape, corner)))
    page = Grid(int(math.ceil(len(panels) / across) * height), int(across * width))
    return Sheet(moved, _thinned(page), f"all {len(panels):,} side by side")


def _thinned(grid: Grid) -> Grid:
    step = previews.step_of(grid.window)
    height, width = (math.ceil(side / step) for side in grid.window.shape)
    return Grid(height, width, grid.transform @ Affine.scale(step), grid.crs)
