"""A bounded sample of the labels and of the scene, and what each label weighs.

It serves the choice of settings, the calibration, the prototypes and the estimate, so that none of
them costs more on a larger scene.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hsiscale.kernels.pointwise import Rows
from hsiscale.kernels.simd import pad, padded
from hsiscale.labels.quantities import at_labels, with_quantities
from hsiscale.labels.table import Labels, LibraryLabels, Pixels
from hsiscale.training.data.evidence import drawn_shapes, in_polygons, stratified, thinned
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.data.folds import NO_FOLD, dealt_folds, fold_groups, place_groups
from hsiscale.training.data.mixtures import are_pure
from hsiscale.training.data.survey import Surveyor, survey_pixels
from hsiscale.training.policy import POLICY

_BY_LABEL = ("patches", "groups", "folds", "in_polygons", "in_library")


def class_shares(labels: Labels, scheme: str | None) -> np.ndarray:
    """Return each class's share of the loss, under a scheme of `--class-weight`."""
    evidence = labels.class_evidence + labels.library_counts
    least = 0.0
    if scheme == "auto":
        least = min(POLICY.least_class_weight * evidence.max(), POLICY.enough_of_a_class)
        least = max(least, POLICY.least_class_share * evidence.mean())
    elif scheme == "balanced":
        least = evidence.max()
    shares = np.maximum(evidence, least) * (evidence > 0)
    return np.asarray(shares / shares.sum())


def label_weights(labels: Labels, shares: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, and divide each class's share by its labels' evidence."""
    evidence = labels.class_evidence
    present = evidence > 0
    by_class = shares / np.where(present, evidence, 1) / (shares[present].sum() or 1)
    return labels.evidence * by_class.astype(np.float32)[labels.classes]


@dataclass(frozen=True)
class Sample:
    """Some labels, which are all of them unless there are many, and some of the scene.

    Attributes:
        features: Of the labels.
        patches: A number for each label, which the pixels of one polygon share.
        groups: A number for each label, from `fold_groups`. A group is in one fold.
        folds: Each label's fold, or NO_FOLD.
        in_polygons: Marks the labels that come from polygons, and not from scattered points.
        in_library: Marks the labels that are a library's spectra, whose places mean nothing.
        copied_share: The share of the polygons' pixels that get a made-up boundary.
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
    copied_share: float
    survey: Pixels
    survey_features: SmoothedPixels

    def __getitem__(self, chosen: np.ndarray) -> "Sample":
        """Return a sample of only the labels at these indices."""
        parts = {name: getattr(self, name)[chosen] for name in ("labels", "features", *_BY_LABEL)}
        return replace(self, **parts)

    def at_most(self, count: int, seed: int) -> "Sample":
        """Return about so many of the labels, with weights that make up for the others."""
        chosen, weights = stratified(self.labels, count, seed)
        return replace(self[chosen], labels=replace(self.labels[chosen], weights=weights))

    def plus(self, other: "Sample") -> "Sample":
        """Return a sample of these labels and the other's."""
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
        return (self.in_library & (self.labels.quantities is None)) | are_pure(self.labels)

    @property
    def polygon_share(self) -> float:
        """The share of the evidence that comes from polygons."""
        return float(np.average(self.in_polygons, weights=self.labels.evidence))

    @property
    def fold_count(self) -> int:
        return int(self.folds.max(initial=NO_FOLD)) + 1


def rows_of(labels: Labels, features: np.ndarray, shares: np.ndarray) -> Rows:
    shape = len(labels), padded(len(labels.legend))
    values = np.zeros((len(labels), 0), np.float32)
    if labels.fractions is not None:
        values = pad(labels.fractions, *shape)
    elif labels.quantities is not None:
        values = pad(labels.quantities, *shape, fill=np.nan)
    return Rows(features, labels.classes, label_weights(labels, shares), values)


def library_share(spectra: int, pixels: int) -> float:
    """Return a library's share of the loss. However large, it never outweighs the pixels."""
    return min(spectra / (spectra + pixels), 0.5) if pixels else 1.0


def library_sample(
    sample: Sample, library: LibraryLabels, components: np.ndarray, seed: int
) -> Sample:
    """Return a library's spectra as labels that look the same at every width.

    They are held out in folds only if the scene's labels cannot test the map.
    """
    drawn, count = sample.labels, len(components)
    rows, cols = np.zeros(count, np.int32), np.arange(count, dtype=np.int32)
    labels = Labels(rows, cols, library.codes, drawn.legend, groups=library.groups)
    groups = labels.groups_or(cols)
    if drawn.fractions is not None:
        labels = replace(labels, fractions=np.eye(len(drawn.legend), dtype="f4")[labels.classes])
    if library.quantities is not None:
        labels = with_quantities(labels, drawn.legend, library.quantities)
        groups = groups if sample.fold_count else place_groups(labels)
    folds = np.full(count, NO_FOLD) if sample.fold_count else dealt_folds(labels, groups, seed)
    widths = sample.features.widths
    return replace(
        sample,
        labels=labels,
        features=SmoothedPixels(np.repeat(components[:, None], len(widths), axis=1), widths),
        patches=groups,
        groups=groups,
        folds=folds,
        in_polygons=np.zeros(count, bool),
        in_library=np.ones(count, bool),
    )


def draw_sample(surveyor: Surveyor, labels: Labels, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    grouped = thinned(labels, rng)
    patch_numbers = drawn_shapes(grouped) if len(labels) else np.zeros(0, int)
    # Only the sample knows the means of plots, so it has them all.
    most = len(grouped) if labels.plots else POLICY.most_sampled
    chosen, weights = stratified(grouped, most, seed)
    sampled = replace(grouped[chosen], weights=weights)

    # One pass over the scene reads both the labels and the first survey.
    survey = survey_pixels(surveyor.scene, POLICY.survey_pixels, rng)
    both = surveyor.features_at(sampled.plus(survey))
    features, survey_features = both[: len(sampled)], both[len(sampled) :]
    if labels.plots:
        means = at_labels(lambda pixels: surveyor.features_at(pixels).values, sampled)
        features = replace(features, values=means)
    survey, survey_features = surveyor.survey(labels, rng, first_look=(survey, survey_features))
    if not len(survey):  # The data is a speck in a sea of nodata.
        survey, survey_features = Pixels(sampled.rows, sampled.cols), features
    groups = folds = np.zeros(0, int)
    if len(sampled):
        is_measured, patches = sampled.quantities is not None, patch_numbers[chosen]
        groups = place_groups(sampled, survey) if is_measured else fold_groups(sampled, patches)
        folds = dealt_folds(sampled, groups, seed)
    is_point = (np.bincount(patch_numbers) == 1)[patch_numbers[chosen]]
    return Sample(
        labels=sampled,
        features=features,
        patches=patch_numbers[chosen],
        groups=groups,
        folds=folds,
        in_polygons=in_polygons(grouped)[chosen],
        copied_share=max(1 - float(weights[is_point].sum()) / POLICY.enough_points, 0),
        in_library=np.zeros(len(sampled), bool),
        survey=survey,
        survey_features=survey_features,
    )
