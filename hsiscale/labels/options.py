"""What the user says about how to read labels."""

from dataclasses import dataclass

from hsiscale.errors import SettingsError


@dataclass(frozen=True)
class LabelOptions:
    """Each option is empty or None where the file is left to speak for itself.

    Attributes:
        fields: Each file's classes are in the first of these attributes or variables that it has.
        layers: Names or patterns that choose among a file's layers.
        nodata: A value that means unlabelled, beside any that a raster declares.
        crs: The labels' CRS as the user typed it, or "pixels". It overrides the file's own.
        min_cover: The share of a pixel that a class's polygons must cover to label it.
        keep_rare: Whether a sample of very many labels favours the rare classes.
    """

    fields: tuple[str, ...] = ()
    layers: tuple[str, ...] = ()
    nodata: float | None = None
    crs: str | None = None
    min_cover: float | None = None
    keep_rare: bool = True

    def __post_init__(self) -> None:
        if self.min_cover is not None and not 0 <= self.min_cover <= 1:
            raise SettingsError(f"--min-cover is a share from 0 to 1, not {self.min_cover}.")

    @property
    def in_pixels(self) -> bool:
        """Whether the user says that coordinates are the scene's columns and rows."""
        return isinstance(self.crs, str) and self.crs.lower() == "pixels"

    @property
    def wkt(self) -> str | None:
        """`crs` as WKT."""
        if not self.crs or self.in_pixels:
            return None
        import pyproj

        try:
            return pyproj.CRS.from_user_input(self.crs).to_wkt()
        except pyproj.exceptions.CRSError:
            raise SettingsError(
                f"--labels-crs cannot take {self.crs!r}. Give a code such as EPSG:32633."
            ) from None
