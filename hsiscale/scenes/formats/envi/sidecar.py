"""An ENVI header that annotates a file of another format, as ENVI writes beside a TIFF."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hsiscale.bands import Band
from hsiscale.errors import SceneError, warn
from hsiscale.grid import Grid
from hsiscale.scenes.formats.envi import files as envi_files
from hsiscale.scenes.formats.envi import metadata
from hsiscale.scenes.formats.envi.header import Header
from hsiscale.scenes.formats.envi.map_info import map_grid
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path


@dataclass(frozen=True)
class Sidecar:
    """What such a header says. `bands` has every band of the file."""

    path: str
    grid: Grid
    bands: tuple[Band, ...]
    nodata: float | None
    class_names: dict[int, str]
    class_colours: dict[int, str]

    def annotate(self, scene: Scene, indexes: Sequence[int]) -> Scene:
        """Add it to a scene that has the file's bands with these numbers, which count from 1."""
        bands = zip(scene.bands, indexes, strict=True)
        has_place = scene.grid.georeferenced or scene.grid.gcps
        scene = replace(
            scene,
            grid=scene.grid if has_place else self.grid,
            bands=tuple(_merged(band, self.bands[index - 1]) for band, index in bands),
            files=(*scene.files, self.path),
        )
        if scene.class_names or not self.class_names:
            return scene
        colours = self.class_colours or scene.class_colours
        return replace(scene, class_names=self.class_names, class_colours=colours)


def _merged(in_image: Band, in_header: Band) -> Band:
    """Return a band in which the header wins, since that is where ENVI saves a user's edits."""
    scaled = in_header if (in_header.scale, in_header.offset) != (1, 0) else in_image
    return replace(
        in_image,
        wavelength=in_header.wavelength or in_image.wavelength,
        fwhm=in_header.fwhm or in_image.fwhm,
        good=in_header.good and in_image.good,
        scale=scaled.scale,
        offset=scaled.offset,
        name=in_header.name or in_image.name,
    )


def read_sidecar(header_path: str, data_path: str, shape: tuple[int, int, int]) -> Sidecar | None:
    """Return what the header says, if it describes this file of (bands, lines, samples)."""
    content = envi_files.read_header_bytes(header_path)
    if not envi_files.has_signature(content):
        return None
    try:
        header = Header(content, display_path(header_path))
        # A TIFF that was made from scene.img lies beside scene.hdr, but its values may differ.
        interleave, file_type = header.get("interleave"), header.get("file type")
        owner = envi_files.data_beside(header_path, interleave, file_type)
        if owner is None or owner.lower() != data_path.lower():
            return None
        return _describe(header, header_path, shape)
    except SceneError as error:
        warn(f"{display_path(data_path)} is read without the header beside it. {error}")
        return None


def _describe(header: Header, path: str, shape: tuple[int, int, int]) -> Sidecar:
    band_count, height, width = shape
    for key, size in (("bands", band_count), ("lines", height), ("samples", width)):
        if header.integer(key, default=size) != size:
            raise SceneError(
                f"{header.name} has `{key} = {header.get(key)}`, and the image has {size}. "
                "Correct it, or remove it."
            )
    return Sidecar(
        path=path,
        grid=map_grid(header.get("map info"), height, width, header),
        bands=metadata.read_bands(header, band_count),
        nodata=next(iter(header.numbers("data ignore value")), None),
        class_names=metadata.read_class_names(header),
        class_colours=metadata.read_class_colours(header),
    )
