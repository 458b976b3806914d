"""What a product flags as cloud, cirrus or shadow is nodata, unless the user wants it mapped."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale.errors import SceneError
from hsiscale.grid import Window
from hsiscale.kernels.raw_pixels import RawPixels
from hsiscale.legend import Legend
from hsiscale.options import SceneOptions
from hsiscale.scenes.combining.regridding import regrid
from hsiscale.scenes.masks.masking import as_floats_with_nan
from hsiscale.scenes.reader import Reader
from hsiscale.scenes.scene import MissingFlags, Scene

log = logging.getLogger(__name__)

_CLOUD_CLASS = re.compile(
    r"(?<![a-z])(clouds?|cloudy|cirrus)(?![a-z]|\W?(forest|free))", re.IGNORECASE
)


def has_cloud_class(legend: Legend) -> bool:
    """Whether the user has labelled clouds, and so wants them mapped."""
    return any(map(_CLOUD_CLASS.search, legend.names))


def options_for(legend: Legend, options: SceneOptions) -> SceneOptions:
    """Return how to open a scene for a map of these classes."""
    is_wanted = has_cloud_class(legend) and not options.drop_clouds
    return replace(options, keep_clouds=True) if is_wanted else options


def without_clouds(scene: Scene, options: SceneOptions) -> Scene:
    """Return the scene with no data where it is flagged, unless the options keep those pixels."""
    found = scene.clouds() if scene.clouds and not options.keep_clouds else ()
    flags = [each for each in found if isinstance(each, Scene)]
    missing = next((each.wanted for each in found if isinstance(each, MissingFlags)), None)
    if options.drop_clouds and missing:
        raise SceneError(
            f"--drop-clouds needs {missing} with {scene.name}, and it is missing or empty. "
            "Put it there, or give a mask with --exclude."
        )
    if options.drop_clouds and not flags:
        raise SceneError(
            f"--drop-clouds knows of no cloud flags for {scene.name}. Give the product as it was "
            "delivered, with its quality files, or give a cloud mask to --exclude."
        )
    if not flags:
        if missing:
            log.info(f"{scene.name} comes without {missing}, so no clouds are left out.")
        return scene
    scene = as_floats_with_nan(scene) if scene.nodata is None else scene
    fingerprints = " ".join(each.fingerprint for each in flags)
    readers = tuple(regrid(each, scene.grid).reader for each in flags)
    return replace(
        scene,
        reader=_Unflagged(scene.reader, readers, scene.nodata),
        files=tuple(dict.fromkeys(file for each in (scene, *flags) for file in each.files)),
        fingerprint=f"{scene.fingerprint} without clouds {fingerprints}",
        drops_clouds=not options.drop_clouds,
    )


@dataclass(frozen=True)
class _Unflagged(Reader):
    """Gives the source's own type, and where nothing is flagged, its own pixels with no copy."""

    source: Reader
    flags: tuple[Reader, ...]
    nodata: float | None

    def __post_init__(self) -> None:
        source = self.source
        vars(self).update(mapped=source.mapped, tiled=source.tiled, planar=source.planar)

    def _flagged(self, window: Window) -> np.ndarray:
        return np.asarray(np.any([reader(window, [0])[0] > 0 for reader in self.flags], axis=0))

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        pixels, flagged = self.source(window, bands), self._flagged(window)
        if flagged.any():
            pixels = pixels.copy(order="K")
            pixels[:, flagged] = self.nodata
        return pixels

    def in_place(self, window: Window, bands: Sequence[int]) -> RawPixels | None:
        raw = self.source.in_place(window, bands)
        return None if raw is None or self._flagged(window).any() else raw

    def narrowed(self, window: Window) -> Reader:
        return replace(self, source=self.source.narrowed(window))
