"""One bounded sample of the labels and of the scene.

It serves the choice of settings, the calibration, the prototypes and the estimate, so that none of
them costs more on a larger scene.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsiscale.labels.pixels import Labels, Pixels
from hsiscale.training.data.features import Features
from hsiscale.training.data.folds import fold_groups, matched_folds
from hsiscale.training.data.shapes import drawn_shapes, in_polygons
from hsiscale.training.data.splits import stratified, thinned
from hsiscale.training.data.survey import Surveyor, survey_pixels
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

    def __getitem__(self, chosen: np.ndarray) -> "Sample":
        """Return a sample of only the labels at these indices, which may all be fitted."""
        by_label = ("labels", "features", "patches", "groups", "folds", "in_polygons")
        parts = {name: getattr(self, name)[chosen] for name in by_label}
        return replace(self, **parts, fitted=np.arange(len(chosen)))

    @property
    def mostly_polygons(self) -> bool:
        return bool(self.in_polygons.mean() > 0.5)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max()) + 1


def draw_sample(surveyor: Surveyor, labels: Labels, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    grouped = thinned(labels, rng)
    patch_numbers = drawn_shapes(grouped)
    chosen = stratified(grouped, POLICY.most_sampled, rng)
    sampled = grouped[chosen]

    # One pass over the scene reads both the labels and the first survey.
    survey = survey_pixels(surveyor.scene, POLICY.survey_pixels, rng)
    both = surveyor.features_at(sampled.plus(survey))
    features, survey_features = both[: len(sampled)], both[len(sampled) :]
    survey, survey_features = surveyor.survey(labels, rng, first_look=(survey, survey_features))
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
