"""The account of what was read from label files and what was left out, and how users hear it."""

from dataclasses import astuple, dataclass

from hsiscale.errors import counted, stop_unless_forced, warn

_MANY_OUTSIDE = 0.05  # Of the features. Another datum moves them by up to hundreds of metres.
_MANY_MIXED = 0.25  # The share of the labelled pixels that earns a warning.


@dataclass(frozen=True)
class LabelCounts:
    """Counts for one label source. Those of several sources add up.

    Attributes:
        features: All the features, whether or not they gave a label.
        points: The features that are neither usable lines nor usable polygons.
        rasters: The rasters of classes.
        measured: The files that state their shares, in a field or a band for each class.
        no_class: Features with no class, or no value.
        no_geometry: Features with a class and no geometry.
        outside: Features that lie wholly outside the scene.
        outside_with_no_crs: Those of them that were only taken to be in the scene's CRS.
        outside_points: Points outside the scene, of multipoints that are partly inside.
        outside_rasters: Rasters that lie wholly outside the scene.
        zero_unlabelled: Rasters in which 0 was taken as unlabelled, for lack of any other sign.
        contradicted_pixels: Pixels that were given different classes.
        contradicted_features: The features that claim those pixels.
        under_cover: Polygons that `--min-cover` left without a pixel.
        claimed_pixels: The pixels that features claim.
        mixed_pixels: Those of them that lie mostly outside their class's polygons.
    """

    features: int = 0
    points: int = 0
    rasters: int = 0
    measured: int = 0
    no_class: int = 0
    no_geometry: int = 0
    outside: int = 0
    outside_with_no_crs: int = 0
    outside_points: int = 0
    outside_rasters: int = 0
    zero_unlabelled: int = 0
    contradicted_pixels: int = 0
    contradicted_features: int = 0
    under_cover: int = 0
    claimed_pixels: int = 0
    mixed_pixels: int = 0

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return LabelCounts(*(mine + theirs for mine, theirs in pairs))

    def notes(self) -> dict[str, int]:
        """Return the counts that models and JSON keep, under the names that they have there."""
        return {
            "features": self.features,
            "contradicted": self.contradicted_features,
            "no_class": self.no_class,
            "no_geometry": self.no_geometry,
            "outside": self.outside,
            "outside_points": self.outside_points,
            "contradicted_pixels": self.contradicted_pixels,
        }

    def warn_of_omissions(self, name: str) -> None:
        """Give one warning for each reason that something was left out, or stop at a wrong CRS."""
        if self.outside_with_no_crs > _MANY_OUTSIDE * self.features:
            stop_unless_forced(
                "crs",
                f"{name} has no CRS, and in the scene's, {self.outside_with_no_crs:,} of its "
                f"{counted(self.features, 'feature')} lie outside the scene",
                "Name its CRS with --labels-crs, even if that is the scene's",
            )
        contradicted = "with labels of different classes"
        if self.contradicted_features:
            contradicted += f", from {counted(self.contradicted_features, 'feature')}"
        omissions = (
            (self.no_class, "feature", "with no class or value"),
            (self.no_geometry, "feature", "with no geometry, or a blank coordinate"),
            (self.outside, "feature", "outside the scene"),
            (self.outside_points, "point", "of multipoints, outside the scene"),
            (self.under_cover, "polygon", "with no pixel that reaches --min-cover"),
            (self.contradicted_pixels, "pixel", contradicted),
        )
        for count, noun, reason in omissions:
            if count:
                warn(f"{name}: left out {counted(count, noun)} {reason}.")
        if self.mixed_pixels > _MANY_MIXED * self.claimed_pixels:
            warn(
                f"{name}: {self.mixed_pixels / self.claimed_pixels:.0%} of the labelled pixels lie "
                "mostly outside their class's polygons, which are finer than the scene. "
                "Add --min-cover 0.75 to keep only the purer pixels."
            )

    def why_no_labels(self, name: str) -> str:
        """Return the message for files that gave no label at all, with the likeliest cause."""
        if self.under_cover:
            return f"No class in {name} covers as much of a pixel as --min-cover asks. Lower it."
        if self.outside or self.outside_rasters:
            return (
                f"The labels in {name} all lie outside the scene. Check that they belong to it, "
                "and name their CRS with --labels-crs if it is missing or wrong."
            )
        if self.no_class or self.no_geometry:
            no_class = "a class or value. Fill that in, or check --field"
            lacking = no_class if self.no_class else "a geometry"
            return f"{name} gives no labels: its features lack {lacking}."
        return f"{name} has no labels on the scene. Check --field, or the raster's nodata value."
