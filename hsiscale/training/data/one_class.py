"""Seeking one class. Random pixels of the scene stand for all else, though some are that class."""

import logging
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.labels.fractions import OTHER
from hsiscale.labels.neighbourhoods import stored_at
from hsiscale.labels.table import NO_FEATURE, NO_GROUP, Labels, Pixels
from hsiscale.legend import Legend
from hsiscale.training.data.survey import Surveyor, survey_pixels
from hsiscale.training.policy import POLICY

log = logging.getLogger(__name__)

_MUCH = 0.1  # Of a scene. A mask that labels more may well label all of it.


def has_one_class(labels: Labels) -> bool:
    return labels.quantities is None and len(labels.without_empty_classes().legend) == 1


def with_other(labels: Labels, surveyor: Surveyor, seed: int) -> Labels:
    """Return the labels with the class `other`, as further labels or else as further spectra.

    Any library must be in the scene's units, on the bands in use.
    """
    labels = labels.without_empty_classes()
    ((code, name, colour),) = labels.legend
    if labels.account.zero_unlabelled and len(labels) > _MUCH * surveyor.scene.grid.window.size:
        raise LabelError(
            f"Much of the mask is {name} and the rest 0, which may be a class or unlabelled. If it "
            "is a class, give --labels-nodata a value that the mask does not hold; if not, give 0."
        )
    other = OTHER if name.casefold() != OTHER else "rest"
    log.info(f"{name} is the only class, so random pixels of the scene stand for `{other}`.")
    names, colours = {code: name, code + 1: other}, {code: colour, code + 1: "#d9d9d9"}
    labels = labels.under(Legend.of(names, names, colours, labels.legend.numbered), {code: code})
    pixels, spectra = _random_pixels(labels, surveyor, np.random.default_rng(seed))
    if labels.fractions is not None or not len(labels):
        known = [stored_at(surveyor.scene, surveyor.bands, labels)]
        known += [labels.library.values] if labels.library else []
        is_free = _free_of(np.concatenate(known).mean(axis=0), spectra)
        pixels, spectra = pixels[is_free], spectra[is_free]
    codes = np.full(len(pixels), code + 1, np.uint16)
    if library := not len(labels) and labels.library:
        values, codes = np.concatenate([library.values, spectra]), np.append(library.codes, codes)
        groups = (
            None
            if library.groups is None
            else np.append(library.groups, np.full(len(pixels), NO_GROUP))
        )
        return replace(labels, library=library._replace(values=values, codes=codes, groups=groups))

    def extended(column: np.ndarray | None, fill: object) -> np.ndarray | None:
        if column is None:
            return None
        return np.concatenate(
            [column, np.full((len(pixels), *column.shape[1:]), fill, column.dtype)]
        )

    return replace(
        labels,
        rows=np.append(labels.rows, pixels.rows),
        cols=np.append(labels.cols, pixels.cols),
        codes=np.append(labels.codes, codes),
        features=extended(labels.features, NO_FEATURE),
        groups=extended(labels.groups, NO_GROUP),
        weights=extended(labels.evidence, labels.evidence.sum() / len(pixels)),
        fractions=extended(labels.fractions, (0, 1)),
    )


def _random_pixels(
    labels: Labels, surveyor: Surveyor, rng: np.random.Generator
) -> tuple[Pixels, np.ndarray]:
    """A survey lies in squares, so lone pixels come first, and it only makes up for nodata."""
    count = POLICY.other_pixels
    pixels = survey_pixels(surveyor.scene, count * POLICY.survey_square**2, rng)
    surveyed, _ = surveyor.survey(labels, rng)
    pixels = pixels[rng.permutation(len(pixels))[:count]].plus(
        surveyed[rng.permutation(len(surveyed))]
    )
    spectra = stored_at(surveyor.scene, surveyor.bands, pixels)
    firsts = np.sort(np.unique(pixels.keys(), return_index=True)[1])
    usable = np.isfinite(spectra).all(axis=1) & ~np.isin(pixels.keys(), labels.keys())
    chosen = firsts[usable[firsts]][:count]
    if len(chosen) < POLICY.least_of_a_class:
        raise LabelError(
            f"The labels have one class, and {surveyor.scene.name} has too few other pixels to "
            "stand for the rest. Label a second class. If 0 is one in a mask, give "
            "--labels-nodata a value that the mask does not hold."
        )
    return pixels[chosen], spectra[chosen]


def _free_of(sought: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Mark the spectra that hold little of the one sought, by a matched filter.

    They are to be mixed with it, and any that they held already would count as none.
    """
    mean, covariance = spectra.mean(axis=0), np.atleast_2d(np.cov(spectra.T))
    covariance += POLICY.filter_shrinkage * np.trace(covariance) * np.eye(len(mean))
    weights = np.linalg.solve(covariance, sought - mean)
    scores, top = spectra @ weights, sought @ weights
    least = np.quantile(scores, POLICY.least_free_share)
    return np.asarray(scores <= least + POLICY.free_score * max(top - least, 0))
