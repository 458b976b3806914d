"""Signs that a file given as a mask does not mean what the option takes it to mean."""

import re
from dataclasses import replace

import numpy as np

from hsiscale.errors import SceneError, stop_unless_forced, warn
from hsiscale.scenes.class_rasters import sample_planes
from hsiscale.scenes.formats.products.flags import flag_scene
from hsiscale.scenes.nodata import is_nodata
from hsiscale.scenes.scene import Scene
from hsiscale.sensors import cloud_flags_in
from hsiscale.storage.paths import display_path, stem_of

# Plain words, and then the names of EnMAP and DESIS, EMIT, Landsat, Sentinel-2 and Planet.
_NAMES_FLAGS = re.compile(
    r"(?<!point)(?<!point[ _-])cloud|cirrus|shadow|haze"
    r"|ql_quality|l2a_mask|qa_pixel|msk_cld|msk_classi|cldprb"
    r"|(?<![a-z])(c?fmask|bqa|qa60|scl|clm|udm)(?![a-z])",
    re.IGNORECASE,
)
_NAMES_CLEAR_PIXELS = re.compile(
    r"clear|free|cloudless|keep|invert|(?<![a-z])(valid|(no|not|non|without)[ _-]?cloud)",
    re.IGNORECASE,
)


def refuse_cloud_mask(path: str, raster: Scene | None) -> None:
    """Stop if the names of a mask's file, its band or its classes say that it marks clouds."""
    own_name = stem_of(path)
    names = [own_name]
    if raster:
        names += [band.name or "" for band in raster.bands]
        names += [name for code, name in raster.class_names.items() if code != 0]
    flagged = any(
        _NAMES_FLAGS.search(name) and not _NAMES_CLEAR_PIXELS.search(name) for name in names
    )
    if flagged and not _NAMES_CLEAR_PIXELS.search(own_name):
        stop_unless_forced(
            "mask",
            f"{display_path(path)} seems to mark clouds, and --mask keeps only what is marked",
            "To drop those pixels, give it to --exclude",
        )


def checked_exclusion(raster: Scene) -> Scene:
    """Return a raster for `--exclude`, having settled what its nodata means.

    Nodata drops nothing, unless the raster holds only that and 0: it is then the flag itself.
    """
    if len(raster.bands) * raster.steps != 1:
        raise SceneError(
            f"{raster.name} has {len(raster.bands) * raster.steps} bands, and not all need be "
            "flags. Give --exclude a raster of one band, once for each."
        )
    values = np.concatenate(sample_planes(raster), axis=None)
    absent = is_nodata(values, raster.nodata) & (values != 0)
    has_zeros = (values == 0).any()
    has_flags = (~absent & (values != 0)).any()
    has_several = len(np.unique(values[~absent & (values != 0)])) > 1
    if (has_several or not has_zeros) and (known := cloud_flags_in(stem_of(raster.name))):
        return flag_scene(raster, (0,), *known)
    if not has_zeros and not absent.any() and has_several:
        stop_unless_forced(
            "mask",
            f"{raster.name} seems to be 0 nowhere, so --exclude would drop all that it covers",
            "If it holds classes or bits, make a raster from it that is 0 for the pixels to keep",
        )
    if not (has_zeros and absent.any()):
        return raster
    if not has_flags and np.isfinite(values).all():
        warn(
            f"{raster.name} seems to hold only 0 and its nodata value, {raster.nodata}, so "
            "--exclude drops the pixels that have that value."
        )
        return replace(raster, nodata=None)
    warn(
        f"{raster.name} has nodata in places, where --exclude drops nothing. "
        "To drop those pixels too, give them a value such as 1."
    )
    return raster
