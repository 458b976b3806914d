"""A scene in true colour, in infrared, and by its least noisy components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hsiscale.bands import Band
from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.model.weights import per_step
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.survey import SceneSurvey, survey_pixels

PICTURE_TAG = "HSISCALE_PICTURE"  # Has the id of its scene.
STRETCH_PERCENTILES = (2, 98)
_STRETCH_PIXELS = 2000
_TOLERANCE_NM = 60
_FEW_BANDS = 20  # With no more than these, the first are taken for blue, green, red and infrared.
_MEDIAN_BRIGHTNESS = 0.42
_GAMMA_RANGE = (0.5, 0.8)


class Composite(NamedTuple):
    """The bands for red, green and blue: by wavelength, or else by their order.

    `shares` say how far through many bands each lies in most sensors, and `places` among a few.
    """

    title: str
    nanometres: tuple[int, ...]
    shares: tuple[float, ...]
    places: tuple[int, ...]

    def chosen(self, scene: Scene, usable: Sequence[int]) -> tuple[str, list[int]]:
        """Return a title that is true of the bands, and their indices."""
        known = [band for band in usable if scene.bands[band].wavelength]
        centres = np.array([scene.bands[band].wavelength for band in known], float)
        gaps = [np.abs(centres - wanted) for wanted in self.nanometres]
        if known and all(gap.min() < _TOLERANCE_NM for gap in gaps):
            return self.title, [known[gap.argmin()] for gap in gaps]
        bands = [usable[min(place, len(usable) - 1)] for place in self.places]
        if len(usable) > _FEW_BANDS:
            bands = [usable[round(share * len(usable))] for share in self.shares]
        return "Bands {}, {} and {}".format(*(band + 1 for band in bands)), bands


TRUE_COLOUR = Composite("True colour", (640, 550, 460), (0.14, 0.09, 0.04), (2, 1, 0))
_INFRARED = Composite("Infrared", (850, 640, 550), (0.33, 0.14, 0.09), (3, 2, 1))


class Stretch(NamedTuple):
    """From (pixels, channels) values to brightness from 0 to 1."""

    low: np.ndarray
    high: np.ndarray
    gamma: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray, brighten: bool = True) -> "Stretch":
        """It brightens the more, where bright roofs would leave the rest dark."""
        values = values[np.isfinite(values).all(axis=1)]
        values = values if len(values) else np.eye(values.shape[1])
        linear = cls(*np.percentile(values, STRETCH_PERCENTILES, axis=0).astype(np.float32))
        median = np.clip(np.median(linear(values)), 0.01, 0.99)
        gamma = float(np.clip(math.log(_MEDIAN_BRIGHTNESS, median), *_GAMMA_RANGE))
        return linear._replace(gamma=gamma) if brighten else linear

    def __call__(self, values: np.ndarray) -> np.ndarray:
        shares = (values - self.low) / np.maximum(self.high - self.low, 1e-30)
        return np.asarray(shares.clip(0, 1) ** self.gamma)


def as_rgba(channels: np.ndarray) -> np.ndarray:
    """Return (y, x, 3) brightness as a picture, which is transparent where that is NaN."""
    return np.dstack([np.nan_to_num(channels), np.isfinite(channels).all(axis=2)])


class Pictures(NamedTuple):
    """`raster` has red, green and blue from 0 to 1 for each of the `titles`."""

    titles: list[str]
    raster: Scene


def pictures_of(survey: SceneSurvey) -> Pictures:
    """Each picture is linear in the bands until it is stretched, so one product gives them all."""
    scene, bands, statistics, space = survey
    projection = space.whitening.projection
    titles, columns = [], []
    for composite in (TRUE_COLOUR, _INFRARED):
        title, chosen = composite.chosen(scene, bands)
        titles.append(title)
        columns.append(np.equal.outer(range(len(projection)), list(map(bands.index, chosen))))
    titles.append("Least noisy components")
    # The very smoothest may be faint gradients in the air, so their principal axes are shown.
    largest = per_step(space.shapings["none"], scene.steps)
    columns.append(projection @ largest[:, np.arange(3) % largest.shape[1]])
    pixels = survey_pixels(scene, _STRETCH_PIXELS, np.random.default_rng(0))
    spectra = np.concatenate([statistics.spectra, stored_at(scene, bands, pixels)])
    stretches = [Stretch.of(spectra @ matrix, brighten=matrix.dtype == bool) for matrix in columns]
    raster = replace(
        scene,
        reader=_PictureReader(scene, bands, np.hstack(columns).astype(np.float32), stretches),
        bands=tuple(Band(name=f"{t}: {hue}") for t in titles for hue in ("red", "green", "blue")),
        dtype=np.dtype(np.float32),
        nodata=np.nan,
        modes=(),
        gaps=None,
        blanks_fill=False,
        tags={PICTURE_TAG: scene.id},
    )
    return Pictures(titles, raster)


@dataclass(frozen=True)
class _PictureReader(Reader):
    scene: Scene
    used: Sequence[int]
    matrix: np.ndarray
    stretches: list[Stretch]

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        out = np.full((self.matrix.shape[1], *window.shape), np.nan, np.float32)
        for part in filter(None, map(self.scene.clip, window.tiles(*self.scene.chunk_shape()))):
            piece = self.scene.piece(part, self.used)
            lines = load_piece(piece).transpose(1, 2, 0)
            values = np.stack([as_floats(line, piece.nodata) @ self.matrix for line in lines])
            for n, stretch in enumerate(self.stretches):
                channels = stretch(values[..., 3 * n : 3 * n + 3]).transpose(2, 0, 1)
                part.within(window).cut(out)[3 * n : 3 * n + 3] = channels
        return out[list(bands)]
