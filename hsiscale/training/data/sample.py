"""A bounded sample of the labels and of the scene, and what each label weighs.

It serves the choice of settings, the calibration, the prototypes and the estimate, so that none of
them costs more on a larger scene.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import pad, padded
from hsiscale.labels.table import Labels, Pixels
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.data.folds import NO_FOLD, dealt_by_class, fold_groups, matched_folds
from hsiscale.training.data.mixtures import are_pure
from hsiscale.training.data.splits import drawn_shapes, in_polygons, stratified, thinned
from hsiscale.training.data.survey import Surveyor, survey_pixels
from hsiscale.training.policy import POLICY

_BY_LABEL = ("patches", "groups", "folds", "in_polygons", "in_library")


def class_shares(counts: np.ndarray, scheme: str | None) -> np.ndarray:
    """Return each class's share of the loss, under a scheme of `--class-weight`."""
    shares = counts / counts.sum()
    if scheme == "balanced":
        shares = 1.0 * (counts > 0)
    elif scheme == "auto":
        shares = np.maximum(shares, POLICY.least_class_share / len(counts)) * (counts > 0)
    return shares / shares.sum()


def label_weights(classes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, and give each class that is present its share."""
    counts = np.bincount(classes, minlength=len(shares))
    weight_by_class = shares / np.maximum(counts, 1) / (shares[counts > 0].sum() or 1)
    return weight_by_class.astype(np.float32)[classes]


@dataclass(frozen=True)
class Sample:
    """Some labels, which are all of them unless there are many, and some of the scene.

    Attributes:
        features: Of the labels.
        patches: A number for each label, which the pixels of one polygon share.
        groups: The same, but with large patches cut into blocks. A group is in one fold.
        folds: Each label's fold, or NO_FOLD.
        in_polygons: Marks the labels that come from polygons, and not from scattered points.
        in_library: Marks the labels that are a library's spectra, whose places mean nothing.
        fitted: The indices of the labels on which the folds' networks train.
        survey: Random pixels of the scene that have data, and if possible no label.
        survey_features: Of those pixels.
    """

    labels: Labels
    features: SmoothedPixels
    patches: np.ndarray
    groups: np.ndarray
    folds: np.ndarray
    in_polygons: np.ndarray
    in_library: np.ndarray
    fitted: np.ndarray
    survey: Pixels
    survey_features: SmoothedPixels

    def __getitem__(self, chosen: np.ndarray) -> "Sample":
        """Return a sample of only the labels at these indices, which may all be fitted."""
        parts = {name: getattr(self, name)[chosen] for name in ("labels", "features", *_BY_LABEL)}
        return replace(self, **parts, fitted=np.arange(len(chosen)))

    def plus(self, other: "Sample") -> "Sample":
        """Return a sample of these labels and the other's, which may all be fitted."""
        other = replace(other, groups=other.groups + self.groups.max(initial=0) + 1)
        parts: dict[str, Any] = {
            n: np.append(getattr(self, n), getattr(other, n)) for n in _BY_LABEL
        }
        values = np.concatenate([self.features.values, other.features.values])
        return replace(
            self,
            **parts,
            labels=self.labels.followed_by(other.labels),
            features=replace(self.features, values=values),
            fitted=np.arange(len(values)),
        )

    def rows(self, widths: tuple[float, ...], shares: np.ndarray) -> Rows:
        """Return the labels as the kernels take them. `shares` are the classes' of the loss."""
        rows = rows_of(self.labels, self.features.with_widths(widths).values, shares)
        count = int(self.in_library.sum())
        if 0 < count < len(self.labels):
            share = library_share(count, len(self.labels) - count)
            rows.weights[self.in_library] *= share / rows.weights[self.in_library].sum()
            rows.weights[~self.in_library] *= (1 - share) / rows.weights[~self.in_library].sum()
        return rows

    @property
    def to_mix(self) -> np.ndarray:
        """Marks the labels that train as synthetic mixtures."""
        return self.in_library | are_pure(self.labels)

    @property
    def mostly_polygons(self) -> bool:
        return bool(self.in_polygons.mean() > 0.5)

    @property
    def fold_count(self) -> int:
        return int(self.folds.max(initial=NO_FOLD)) + 1


def rows_of(labels: Labels, features: np.ndarray, shares: np.ndarray) -> Rows:
    fractions = np.zeros((len(labels), 0), np.float32)
    if labels.fractions is not None:
        fractions = pad(labels.fractions, len(labels), padded(len(labels.legend)))
    return Rows(features, labels.classes, label_weights(labels.classes, shares), fractions)


def library_share(spectra: int, pixels: int) -> float:
    """Return a library's share of the loss. However large, it never outweighs the pixels."""
    return min(spectra / (spectra + pixels), 0.5) if pixels else 1.0


def library_sample(sample: Sample, codes: np.ndarray, components: np.ndarray, seed: int) -> Sample:
    """Return a library's spectra as labels that look the same at every width.

    They are held out in folds only if the scene's labels cannot test the map.
    """
    rng = np.random.default_rng(seed)
    drawn, count = sample.labels, len(codes)
    nowhere = np.zeros(count, np.int32)
    labels = Labels(nowhere, nowhere, codes, drawn.legend)
    if drawn.fractions is not None:
        labels = replace(labels, fractions=np.eye(len(drawn.legend), dtype="f4")[labels.classes])
    folds = np.full(count, NO_FOLD)
    if not sample.fold_count:
        testable = labels.counts[labels.classes] > 1
        folds[testable] = dealt_by_class(labels.classes[testable], rng)
    widths = sample.features.widths
    return replace(
        sample,
        labels=labels,
        features=SmoothedPixels(np.repeat(components[:, None], len(widths), axis=1), widths),
        patches=np.arange(count),
        groups=np.arange(count),
        folds=folds,
        in_polygons=np.zeros(count, bool),
        in_library=np.ones(count, bool),
        fitted=stratified(labels, POLICY.most_fitted, rng),
    )


def draw_sample(surveyor: Surveyor, labels: Labels, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    grouped = thinned(labels, rng)
    patch_numbers = drawn_shapes(grouped) if len(labels) else np.zeros(0, int)
    chosen = stratified(grouped, POLICY.most_sampled, rng)
    sampled = grouped[chosen]

    # One pass over the scene reads both the labels and the first survey.
    survey = survey_pixels(surveyor.scene, POLICY.survey_pixels, rng)
    both = surveyor.features_at(sampled.plus(survey))
    features, survey_features = both[: len(sampled)], both[len(sampled) :]
    survey, survey_features = surveyor.survey(labels, rng, first_look=(survey, survey_features))
    if not len(survey):  # The data is a speck in a sea of nodata.
        survey, survey_features = Pixels(sampled.rows, sampled.cols), features
    groups = folds = np.zeros(0, int)
    if len(sampled):
        groups = fold_groups(sampled, patch_numbers[chosen])
        folds = matched_folds(sampled, groups, survey.places, rng)
    return Sample(
        labels=sampled,
        features=features,
        patches=patch_numbers[chosen],
        groups=groups,
        folds=folds,
        in_polygons=in_polygons(grouped)[chosen],
        in_library=np.zeros(len(sampled), bool),
        fitted=stratified(sampled, POLICY.most_fitted, rng),
        survey=survey,
        survey_features=survey_features,
    )
