"""What a format may be told about the file that it opens."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that leaves something open.

    Attributes:
        variable: The array to read, in a file with several.
        band_axis: "first" or "last", for an array whose axes have no names.
        classes: Whether a one-band raster of classes is wanted, and not a cube.
    """

    variable: str | None = None
    band_axis: str | None = None
    classes: bool = False
