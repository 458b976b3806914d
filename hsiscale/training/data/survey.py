"""What a scene shows with no labels: its bands' statistics, and a random sample of its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import BLOCK_SIDE, values_at
from hsiscale.labels.table import Labels, Pixels
from hsiscale.model.weights import gaussian_window
from hsiscale.scenes.masks.extent import Extent
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.features import Projector, SmoothedPixels, Smoother
from hsiscale.training.data.statistics import KeptBlocks, Statistics, usable_bands
from hsiscale.training.data.whitening import Space, whitened
from hsiscale.training.policy import POLICY

_CELL_SIDE = 256  # Of the squares that follow an extent's outline.
_DENSITIES = (1, 4, 16, 64)  # To look again, where polygons are thin or most is nodata.


class SceneSurvey(NamedTuple):
    """`bands` are those to use. `scene` blanks its fill, and fills its gaps if it has dates."""

    scene: Scene
    bands: tuple[int, ...]
    statistics: Statistics
    space: Space


def survey_scene(
    scene: Scene,
    band_numbers: Sequence[int] = (),
    labels: Labels | None = None,
    kept: KeptBlocks | None = None,
) -> SceneSurvey:
    """Choose and whiten the bands. Any labels only add their blocks to those that are measured."""
    labels = Labels.none() if labels is None else labels
    usable = usable_bands(replace(scene, blanks_fill=True), labels, band_numbers, kept)
    return SceneSurvey(*usable, whitened(usable.statistics))


@dataclass(frozen=True)
class Surveyor:
    """Reads smoothed pixels of a scene, and chooses those that stand for its map."""

    scene: Scene
    bands: Sequence[int]
    smoother: Smoother

    @classmethod
    def of(
        cls,
        scene: Scene,
        bands: Sequence[int],
        space: Space,
        widths: tuple[float, ...],
        window: int | None,
    ) -> "Surveyor":
        """It smooths the components of the space at these widths, within any window."""
        needed = gaussian_window(max(widths))
        smoother = Smoother(Projector.of(space.whitening), widths, min(needed, window or needed))
        return cls(scene, bands, smoother)

    def features_at(self, pixels: Pixels) -> SmoothedPixels:
        halo = self.smoother.window // 2
        values = values_at(self.scene, self.bands, pixels, self.smoother, halo, fill=np.nan)
        return SmoothedPixels(values, self.smoother.widths)

    def survey(
        self,
        labels: Labels | None,
        rng: np.random.Generator,
        extents: Sequence[Extent] = (),
        first_look: tuple[Pixels, SmoothedPixels] | None = None,
        count: int | None = None,
    ) -> tuple[Pixels, SmoothedPixels]:
        """Return random pixels that have data, and if possible no label, with their features."""
        count = count or POLICY.survey_pixels
        for density in _DENSITIES[:-1]:
            if density == 1 and first_look:
                pixels, features = first_look
            else:
                pixels = survey_pixels(self.scene, density * count, rng, extents)
                features = self.features_at(pixels)
            usable = np.isfinite(features.values[:, 0, 0])
            if usable.sum() >= min(count, len(pixels)) // 4:
                break
        unlabelled = usable & ~np.isin(pixels.keys(), labels.keys() if labels else [])
        if unlabelled.sum() >= usable.sum() // 4 and unlabelled.any():
            usable = unlabelled
        return pixels[usable], features[usable]


def survey_pixels(
    scene: Scene, count: int, rng: np.random.Generator, extents: Sequence[Extent] = ()
) -> Pixels:
    """Return about `count` pixels, spread evenly over the scene or its extents. Some are nodata."""
    if not extents:
        return _spread_over(scene.data_windows, count, rng)
    areas = [
        area
        for extent in extents
        for cell in scene.cells(_CELL_SIDE, _CELL_SIDE, within=extent.window)
        if (area := scene.clip(cell)) and extent.part(area)
    ]
    if not areas:
        return Pixels(*np.zeros((2, 0), np.int32))
    for density in _DENSITIES:
        pixels = _spread_over(areas, density * count, rng)
        inside = in_extents(pixels, extents)
        if inside.sum() >= count // 4:
            break
    return pixels[inside]


def in_extents(pixels: Pixels, extents: Sequence[Extent]) -> np.ndarray:
    return np.asarray(
        np.any([extent.holds(pixels.rows, pixels.cols) for extent in extents], axis=0)
    )


def _spread_over(windows: Sequence[Window], count: int, rng: np.random.Generator) -> Pixels:
    top, bottom, left, right = np.array(windows, np.int64).T
    sizes = (bottom - top) * (right - left)
    total = int(sizes.sum())
    side = 1 if total <= 2 * POLICY.sampled_blocks * BLOCK_SIDE**2 else POLICY.survey_square
    squares = min(count // side**2, total)

    # Lay the footprints' pixels end to end, and draw one corner from each equal stretch.
    edges = np.arange(squares + 1) * total // squares
    numbers = rng.integers(edges[:-1], edges[1:])
    footprint = np.searchsorted(np.cumsum(sizes), numbers, side="right")
    numbers -= (np.cumsum(sizes) - sizes)[footprint]
    corner_rows, corner_cols = np.divmod(numbers, (right - left)[footprint])

    down, across = np.divmod(np.arange(side**2), side)
    rows = (top[footprint] + corner_rows)[:, None] + down - side // 2
    cols = (left[footprint] + corner_cols)[:, None] + across - side // 2
    inside = (rows >= top[footprint, None]) & (rows < bottom[footprint, None])
    inside &= (cols >= left[footprint, None]) & (cols < right[footprint, None])
    return Pixels(rows[inside].astype(np.int32), cols[inside].astype(np.int32))
