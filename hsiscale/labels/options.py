"""What the user says about how to read labels."""

from dataclasses import dataclass

from hsiscale.errors import SettingsError


@dataclass(frozen=True)
class LabelOptions:
    """Each option is None where the file is left to speak for itself.

    Attributes:
        field: The attribute that holds the class, or a raster file's variable.
        layer: The layer of a file that has several.
        crs: The labels' CRS, as the user typed it. It overrides the file's own.
        min_cover: The share of a pixel that a class's polygons must cover to label it.
    """

    fields: tuple[str, ...] = ()
    layers: tuple[str, ...] = ()
    nodata: float | None = None
    crs: str | None = None
    min_cover: float | None = None

    def __post_init__(self) -> None:
        if self.min_cover is not None and not 0 <= self.min_cover <= 1:
            raise SettingsError(f"--min-cover is a share from 0 to 1, not {self.min_cover}.")

    @property
    def wkt(self) -> str | None:
        """`crs` as WKT."""
        if not self.crs:
            return None
        import pyproj

        try:
            return pyproj.CRS.from_user_input(self.crs).to_wkt()
        except pyproj.exceptions.CRSError:
            raise SettingsError(
                f"--labels-crs cannot take {self.crs!r}. Give a code such as EPSG:32633."
            ) from None
