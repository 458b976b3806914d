"""The scene that is being labelled."""

import os
import threading
import zlib
from collections.abc import Sequence

import numpy as np
import rasterio.features
import scipy
import shapely

from hsiscale.errors import ChangedFileError, SceneError
from hsiscale.grid import Grid, Window, apply_transform
from hsiscale.labels.neighbourhoods import Positions
from hsiscale.labels.spectra import LabelledSpectra
from hsiscale.labels.table import Labels
from hsiscale.legend import Legend
from hsiscale.model.weights import per_step
from hsiscale.options import Replacing
from hsiscale.plots import along_spectrum
from hsiscale.reporting.pictures import PICTURE_TAG, pictures_of
from hsiscale.scenes.combining.canvas import Canvas
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece
from hsiscale.storage.claims import Outputs
from hsiscale.storage.paths import stem_of
from hsiscale.storage.versions import require_unchanged
from hsiscale.training.data.survey import SceneSurvey, Surveyor, survey_scene
from hsiscale.training.policy import POLICY
from hsiscale.workflow import JsonObject
from hsiscale.workflow.classifying import TrainingFiles
from hsiscale.workflow.first_look import save_pictures
from hsiscale.workflow.fitting import Training
from hsiscale.workflow.mapping import has_tags
from hsiscale.writers.vector_files import placed

_PATCH_WIDTH = 0.5  # Of the smoothing that steadies a pixel against noise.


class LiveScene:
    """It is opened when it is first needed, by any thread, and again if its files change."""

    def __init__(self, source: TrainingFiles) -> None:
        self.source = source
        self._opened: tuple[Canvas, SceneSurvey] | None = None
        self._lock = threading.Lock()

    def opened(self) -> tuple[Canvas, SceneSurvey]:
        with self._lock:
            try:
                require_unchanged(self._opened[0].scene.versions if self._opened else ())
            except ChangedFileError:
                self._opened = None
            self._opened = self._opened or self._open()
            return self._opened

    def _open(self) -> tuple[Canvas, SceneSurvey]:
        canvas, settings = self.source.open(), self.source.settings
        if len(canvas.parts) > 1:
            raise SceneError(
                "The rasters lie on different grids, so they are neither bands nor tiles of one "
                "scene. Open one at a time."
            )
        canvas = Training(canvas, Labels.none(), settings).decoded().canvas
        return canvas, survey_scene(canvas.scene, settings.band_numbers)

    @property
    def grid(self) -> Grid:
        return self.opened()[1].scene.grid

    def open(self, folder: str) -> JsonObject:
        """Write the scene's pictures into the folder, unless they are there."""
        _, survey = self.opened()
        pictures, scene = pictures_of(survey), survey.scene
        stems = list(map(stem_of, self.source.scenes))
        name = os.path.commonprefix(stems).rstrip("_-. ") or scene.stem  # noqa: RUF071
        path = os.path.join(folder, f"{name}-pictures-{scene.id[:6]}.tif")
        if not has_tags(path, {PICTURE_TAG: scene.id}):
            outputs = Outputs(scene.files, Replacing())
            save_pictures(pictures, outputs.claim(path, (".tif",)), outputs)
        # Scenes of one name in two folders must not share their labels.
        place = zlib.crc32(os.path.dirname(self.source.scenes[0]).encode()) % 0x10000
        return {
            "name": name,
            "path": path,
            "titles": pictures.titles,
            "labels": os.path.join(folder, f"{name}-labels-{place:04x}.gpkg"),
            "files": [path, *self.source.inputs, *scene.files],
        }

    def pixel_at(self, x: float, y: float) -> tuple[int, int]:
        grid = self.grid
        col, row = apply_transform(~grid.transform, x, y if grid.georeferenced else -y)
        return int(np.floor(row)), int(np.floor(col))

    def spectrum(self, x: float, y: float) -> JsonObject:
        scene, used, *_ = self.opened()[1]
        row, col = self.pixel_at(x, y)
        if not (window := scene.clip(Window(row, row + 1, col, col + 1))):
            return {"curve": []}
        piece = scene.piece(window, used)
        bands = tuple(scene.bands[index] for index in used) * scene.steps
        scale, offset = np.array([(band.scale, band.offset) for band in bands]).T
        values = as_floats(load_piece(piece), piece.nodata).ravel() * scale + offset
        return {"curve": curve(LabelledSpectra(Labels.none(), values, bands).wavelengths, values)}

    def patch(self, x: float, y: float) -> JsonObject:
        """Outline the like pixels that touch this one, within a small circle. Nodata has none."""
        return {"shape": self.patch_at(*self.pixel_at(x, y))}

    def patch_at(self, row: int, col: int) -> str | None:
        scene, bands, _, space = self.opened()[1]
        reach = POLICY.patch_radius
        window = scene.clip(Window(row, row + 1, col, col + 1).grown(reach))
        if not (window and window.holds(np.array(row), np.array(col))):
            return None
        piece = scene.piece(window, bands)
        rows, cols = np.indices(window.shape)
        smoother = Surveyor.of(scene, bands, space, (_PATCH_WIDTH,), window=None).smoother
        everywhere = Positions(rows.ravel(), cols.ravel(), rows.ravel())
        components = smoother(load_piece(piece), piece.nodata, everywhere)[:, 0]
        # Each component counts by its variance, less its noise.
        denoised = space.shapings["mnf"] @ space.shapings["none"] / space.shapings["mnf"].max()
        points = (components @ per_step(denoised, scene.steps)).reshape(*rows.shape, -1)
        row, col = row - window.top, col - window.left
        is_like = ((points - points[row, col]) ** 2).sum(axis=2) <= POLICY.patch_tolerance
        patches, _ = scipy.ndimage.label(is_like & (np.hypot(rows - row, cols - col) < reach + 0.5))
        if not patches[row, col]:
            return None
        ((outline, _),) = rasterio.features.shapes(patches, patches == patches[row, col])
        corner = window.left, window.top
        shape = shapely.transform(shapely.geometry.shape(outline), lambda points: points + corner)
        return str(placed(np.array([shape]), scene.grid)[0].wkt)


def curve(wavelengths: np.ndarray | None, values: np.ndarray) -> list[list[float] | None]:
    """Return the points of a spectrum's line, with None where it breaks."""
    points = np.column_stack(along_spectrum(wavelengths, values))
    return [point.tolist() if np.isfinite(point).all() else None for point in points]


def colours(classes: Sequence[Sequence[str]]) -> JsonObject:
    """Give each of the pairs of a name and a colour a colour, where that is empty."""
    names, given = (dict(enumerate(column, 1)) for column in zip(*classes, strict=True))
    return {
        "colours": dict(zip(names.values(), Legend.of(names, names, given).colours, strict=True))
    }
