"""One bounded sample of the labels and of the scene.

It serves the choice of settings, the calibration, the prototypes and the estimate, so that none of
them costs more on a larger scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsiscale.labels.neighbourhoods import values_at
from hsiscale.labels.pixels import Labels, Pixels
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.boundaries import in_polygons
from hsiscale.training.data.features import Features, Smoother
from hsiscale.training.data.folds import drawn_shapes, fold_groups, matched_folds
from hsiscale.training.data.splits import stratified, thinned
from hsiscale.training.data.survey import survey_pixels
from hsiscale.training.policy import POLICY


@dataclass(frozen=True)
class Sample:
    """Some labels, which are all of them unless there are many, and some of the scene.

    Attributes:
        features: Of the labels.
        patches: A number for each label, which the pixels of one polygon share.
        groups: The same, but with large patches cut into blocks. A group is in one fold.
        folds: Each label's fold, or NO_FOLD.
        in_polygons: Marks the labels that come from polygons, and not from scattered points.
        fitted: The indices of the labels on which the folds' networks train.
        survey: Random pixels of the scene that have data, and if possible no label.
        survey_features: Of those pixels.
    """

    labels: Labels
    features: Features
    patches: np.ndarray
    groups: np.ndarray
    folds: np.ndarray
    in_polygons: np.ndarray
    fitted: np.ndarray
    survey: Pixels
    survey_features: Features

    @property
    def mostly_polygons(self) -> bool:
        return bool(self.in_polygons.mean() > 0.5)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max()) + 1


def draw_sample(
    scene: Scene, labels: Labels, bands: Sequence[int], smoother: Smoother, seed: int
) -> Sample:
    rng = np.random.default_rng(seed)
    grouped = thinned(labels, POLICY.most_grouped, POLICY.grouped_square, rng)
    patch_numbers = drawn_shapes(grouped)
    chosen = stratified(grouped, POLICY.most_sampled, rng)
    sampled = grouped[chosen]

    # One pass over the scene reads both the labels and the first survey.
    survey = survey_pixels(scene, POLICY.survey_pixels, rng)
    both = _features_at(scene, bands, smoother, _joined(sampled, survey))
    features, survey_features = both[: len(sampled)], both[len(sampled) :]
    for density in POLICY.denser_surveys:
        if _has_data(survey_features).sum() >= min(POLICY.survey_pixels, len(survey)) // 4:
            break
        survey = survey_pixels(scene, density * POLICY.survey_pixels, rng)
        survey_features = _features_at(scene, bands, smoother, survey)
    usable = _has_data(survey_features)
    unlabelled = usable & ~np.isin(survey.keys(), labels.keys())
    if unlabelled.sum() >= usable.sum() // 4:
        usable = unlabelled
    survey, survey_features = survey[usable], survey_features[usable]
    if not len(survey):  # The data is a speck in a sea of nodata.
        survey, survey_features = Pixels(sampled.rows, sampled.cols), features

    groups = fold_groups(sampled, patch_numbers[chosen])
    return Sample(
        labels=sampled,
        features=features,
        patches=patch_numbers[chosen],
        groups=groups,
        folds=matched_folds(sampled, groups, survey.places, rng),
        in_polygons=in_polygons(grouped)[chosen],
        fitted=stratified(sampled, POLICY.most_fitted, rng),
        survey=survey,
        survey_features=survey_features,
    )


def _features_at(
    scene: Scene, bands: Sequence[int], smoother: Smoother, pixels: Pixels
) -> Features:
    values = values_at(scene, bands, pixels, smoother, halo=smoother.window // 2, fill=np.nan)
    return Features(values, smoother.widths)


def _has_data(features: Features) -> np.ndarray:
    return np.isfinite(features.values[:, 0, 0])


def _joined(first: Pixels, second: Pixels) -> Pixels:
    return Pixels(np.append(first.rows, second.rows), np.append(first.cols, second.cols))
