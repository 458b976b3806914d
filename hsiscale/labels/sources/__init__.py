"""One module for each kind of label source. Each has `read_sources(path, places, options)`.

A new file of points or polygons is no new kind: it is a module in `vectors/formats/`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hsiscale.labels.source import Source
from hsiscale.labels.sources import features, rasters
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.vectors.reading import is_vector


class _Kind(NamedTuple):
    accepts: Callable[[str], bool]
    read: Callable[[str, Places, LabelOptions], Iterator[Source]]


# The first kind that accepts a path reads it. Rasters have too many names to list, so come last.
_KINDS = (
    _Kind(accepts=is_vector, read=features.read_sources),
    _Kind(accepts=lambda path: True, read=rasters.read_sources),
)


def read_sources(path: str, places: Places, options: LabelOptions) -> Iterator[Source]:
    """Read the pixels that one file of any kind labels on the scenes, a layer at a time."""
    kind = next(kind for kind in _KINDS if kind.accepts(path))
    return kind.read(path, places, options)
