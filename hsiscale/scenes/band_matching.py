"""Finding a model's bands, or one tile's, in another scene: by name, position or wavelength."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.bands import Band, wavelength_in_name, wavelengths
from hsiscale.bands.names import NameMatch, has_own_names, match_names
from hsiscale.errors import HsiscaleError, listed, stop_unless_forced, warn
from hsiscale.scenes.scene import Scene

log = logging.getLogger(__name__)

# When two wavelengths are those of one band.
_TOLERANCES_PER_WIDTH = 5
_USUAL_SPACING_NM = 10.0
_ROUNDING_NM = 0.51  # Some headers round to whole nanometres.


@dataclass(frozen=True)
class WantedBands:
    """The bands of a model or of a first scene, which another scene must have too.

    Attributes:
        used: The indices of those that are needed.
        owner: What messages call whatever has them.
        refusal: The error for a scene that lacks them.
    """

    bands: Sequence[Band]
    used: list[int]
    owner: str
    refusal: type[HsiscaleError]

    def places_in(self, scene: Scene, trust_wavelengths: bool = False) -> Sequence[int | None]:
        """Return the scene's band for each that is used, or None if it lacks that wavelength.

        Names count where the wavelengths allow it. Where they do not, the job stops unless
        `trust_wavelengths`.
        """
        named = match_names(self.bands, scene.bands, self.used)
        wanted, offered = centres(self.bands), centres(scene.bands)
        enough_offered = np.isfinite(offered).sum() >= min(len(self.used), len(offered))
        has_wavelengths = enough_offered and np.isfinite(wanted[self.used]).all()
        if named.places and self._agree_with(scene, named.places):
            if not has_wavelengths:
                self._report_match_by_name(scene, named)
            return named.places
        if named.places and named.own_names and _has_real_names(scene) and not trust_wavelengths:
            # With the same wavelengths, the bands have moved, and their wavelengths have stayed.
            places = named.places if np.array_equal(wanted, offered) else self._without_names(scene)
            if None not in places:
                finding = f"The names and the wavelengths of the bands in {scene.name} disagree"
                stop_unless_forced("bands", finding, "Correct one of them, or remove it")
            return places
        if named.doubt and not has_wavelengths:
            remedy = "Give it the same bands, or rename them"
            if named.conflict or len(wanted) != len(offered):
                raise self.refusal(f"{self._unlike(scene, named)}. {remedy}.")
            stop_unless_forced("bands", self._unlike(scene, named), remedy)
        elif len(wanted) == len(offered) and not has_wavelengths:
            self._warn_if_order_is_unchecked(scene)
        return self._without_names(scene)

    def nearest_in(self, scene: Scene, index: int) -> int | None:
        """Return the scene's band that is nearest in wavelength to one of these, if just one is.

        Stacked dates repeat their wavelengths, and the nth repeat takes the scene's nth.
        """
        wanted, offered = centres(self.bands), centres(scene.bands)
        gaps = np.nan_to_num(np.abs(offered - wanted[index]), nan=np.inf)
        nearest = np.flatnonzero(gaps == gaps.min())
        repeats = np.flatnonzero(wanted == wanted[index])
        if len(nearest) > len(repeats) and len(set(offered[nearest])) == 1:
            raise self.refusal(
                f"{scene.name} has {len(nearest)} bands at {offered[nearest[0]]:g} nm, as stacked "
                "dates do. For a map of each, add --separate, or give -o a folder."
            )
        is_one_to_one = len(nearest) == len(repeats)
        return int(nearest[np.searchsorted(repeats, index)]) if is_one_to_one else None

    def _agree_with(self, scene: Scene, places: list[int]) -> bool:
        gaps = np.abs(centres(self.bands)[self.used] - centres(scene.bands)[places])
        # An unknown wavelength is NaN, which is never too far from anything.
        return not (gaps > _tolerances(self.bands)[self.used]).any()

    def _without_names(self, scene: Scene) -> Sequence[int | None]:
        """Take the bands in order if no wavelength speaks against it, and else by wavelength."""
        wanted, offered = centres(self.bands), centres(scene.bands)
        same_count = len(wanted) == len(offered)
        if same_count and self._agree_with(scene, self.used) and not _is_reordered(wanted, offered):
            return self.used
        if np.isnan(wanted[self.used]).any() or np.isnan(offered).all():
            raise self.refusal(
                f"{scene.name} has {len(offered)} {'other ' if same_count else ''}bands, where "
                f"{self.owner} has {len(wanted)}, with no wavelengths or names to match them by. "
                "Give it the same bands."
            )
        tolerances = _tolerances(self.bands)
        places = []
        for index in self.used:
            place = self.nearest_in(scene, index)
            fits = place is not None and abs(offered[place] - wanted[index]) <= tolerances[index]
            places.append(place if fits else None)
        return places

    def _unlike(self, scene: Scene, named: NameMatch) -> str:
        return f"The bands of {scene.name} are not named like those of {self.owner}: {named.doubt}"

    def _report_match_by_name(self, scene: Scene, named: NameMatch) -> None:
        if named.guessed:
            warn(
                f"The bands of {scene.name} are numbered in another order than those of "
                f"{self.owner}, and were matched by those numbers."
            )
        elif named.doubt:
            warn(f"{self._unlike(scene, named)}. They were matched by the names of their files.")
        elif named.places != self.used:
            log.info(f"The bands of {scene.name} come in another order, and are matched by name.")

    def _warn_if_order_is_unchecked(self, scene: Scene) -> None:
        """Warn if only one side says which band is which."""
        if wavelengths(self.bands) and not wavelengths(scene.bands):
            warn(
                f"{scene.name} has no wavelengths, so its bands are taken in the order of "
                f"{self.owner}."
            )
        elif has_own_names(self.bands) and not has_own_names(scene.bands):
            order = listed(band.name or "unnamed" for band in self.bands)
            warn(f"{scene.name} has no band names, so its bands are taken to be {order}.")


def wavelengths_agree(bands: Sequence[Band], others: Sequence[Band]) -> bool:
    """Return whether the bands, taken in order, differ in no wavelength that is known."""
    return not (np.abs(centres(bands) - centres(others)) > _tolerances(bands)).any()


def centres(bands: Sequence[Band]) -> np.ndarray:
    """Return the wavelengths, with NaN for those that are unknown."""
    return np.array([band.wavelength for band in bands], float)


def _is_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether these are the same wavelengths in another order, as when two detectors overlap."""
    return np.array_equal(np.sort(first), np.sort(second)) and not np.array_equal(first, second)


def _tolerances(bands: Sequence[Band]) -> np.ndarray:
    """Return how far from each band a wavelength may be, and still be taken for it.

    That is a fifth of the band's width, or of the usual spacing, and at least what rounding moves.
    """
    distinct = np.unique([band.wavelength for band in bands if band.wavelength])
    spacing = _USUAL_SPACING_NM
    if len(distinct) > 1:
        spacing = min(np.median(np.diff(distinct)), spacing)
    least = min(_ROUNDING_NM, spacing / 2)
    return np.array([max((band.fwhm or spacing) / _TOLERANCES_PER_WIDTH, least) for band in bands])


def _has_real_names(scene: Scene) -> bool:
    """Whether the bands have names that are neither numbers nor their wavelengths spelt out."""
    spelt_out = any(wavelength_in_name(band.name) for band in scene.bands)
    return has_own_names(scene.bands) and not spelt_out
