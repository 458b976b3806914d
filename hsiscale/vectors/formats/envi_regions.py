"""ENVI's regions of interest as features, whichever kind of file held them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from hsiscale.vectors.features import Features

_CLASS_FIELD = "name"
_CLASSIC_ENDING = r"\s*\[\w+\] [0-9,]+ points?$"  # As in "Water [Blue] 120 points".


class Region(NamedTuple):
    """A region, or a part of one. `number` counts the file's regions from 1."""

    number: int
    name: str
    colour: str | None
    geometry: shapely.Geometry | None


class Frame(NamedTuple):
    """What coordinates mean: a CRS, or else pixels of an image, whose shape may be known."""

    crs: str | None = None
    image_shape: tuple[int, int] | None = None

    @classmethod
    def of_image(cls, size: re.Match[str] | None) -> "Frame":
        return cls(image_shape=(int(size["height"]), int(size["width"])) if size else None)


def pixel_centres(cols_and_rows: np.ndarray) -> shapely.Geometry | None:
    """Return (pixels, 2) indices, counted from 0, as one multipoint."""
    return shapely.multipoints(cols_and_rows + 0.5) if len(cols_and_rows) else None


def features_of_regions(regions: Sequence[Region], frame: Frame, name: str) -> Features:
    """Return a feature for each region, with its name as the class."""
    return Features(
        name=name,
        geometries=np.array([region.geometry for region in regions], object),
        columns={
            _CLASS_FIELD: [re.sub(_CLASSIC_ENDING, "", region.name) for region in regions],
            "color": [region.colour for region in regions],
        },
        crs=frame.crs,
        fids=np.array([region.number for region in regions]),
        class_field=_CLASS_FIELD,
        in_pixels=frame.crs is None,
        image_shape=frame.image_shape,
    )
