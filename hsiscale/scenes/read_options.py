"""What a format may be told about the file that it opens."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that leaves something open.

    Attributes:
        variables: The arrays to read, in a file with several. They stack as bands, in order.
        band_axis: "first" or "last", for an array whose axes have no names.
        classes: Whether a one-band raster of classes is wanted, and not a cube.
    """

    variables: tuple[str, ...] = ()
    band_axis: str | None = None
    classes: bool = False

    @property
    def variable(self) -> str | None:
        return self.variables[0] if self.variables else None
