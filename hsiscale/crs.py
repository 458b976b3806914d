"""Moving coordinates from one CRS to another."""

from functools import lru_cache
from typing import TYPE_CHECKING

from hsiscale.errors import LabelError

if TYPE_CHECKING:
    import pyproj


@lru_cache(maxsize=16)
def transformer(source: str, target: str) -> "pyproj.Transformer":
    """Return a transformer that takes and gives x before y."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise LabelError(
            "There is no way from the labels' CRS to the scene's. Name theirs with --labels-crs."
        ) from error
