"""Which labels can be used: those on pixels with data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hsiscale.bands import format_band_numbers
from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.neighbourhoods import Positions, stored_at, values_at, values_of_pixels
from hsiscale.labels.quantities import at_labels
from hsiscale.labels.table import NO_FEATURE, Labels
from hsiscale.scenes.scene import Scene
from hsiscale.training.data.statistics import describe_bands

_LOOKED_AT = 1000  # Labels of the lost classes, which are enough to find the bands that they lack.


def labels_on_data(scene: Scene, labels: Labels, bands: Sequence[int]) -> Labels:
    """Return the labels on pixels that have all the bands, with a warning about the rest."""
    if not len(labels):  # There is only a library.
        return labels
    has_data = partial(values_at, scene, bands, measure=_has_all_bands, halo=0, fill=False)
    valid = at_labels(has_data, labels) >= 0.5  # A plot needs most of its pixels.
    if not valid.any():
        raise LabelError(
            f"The labels all lie on nodata or outside the data of {scene.name}. "
            "Check that they belong to it, and check --nodata and --mask."
            + (" If they lie on flagged clouds, add --keep-clouds." if scene.drops_clouds else "")
        )
    lost_pixels = int((~valid).sum())
    lost_features = 0
    if lost_pixels:
        lost = counted(lost_pixels, "label" if labels.plots else "labelled pixel")
        if labels.features is not None:
            lost_features = len(
                np.setdiff1d(labels.features, [NO_FEATURE, *np.unique(labels.features[valid])])
            )
        whole = f", including all of {counted(lost_features, 'feature')}" if lost_features else ""
        if scene.mask_name:
            warn(
                f"Left out {lost} outside {scene.mask_name} or on nodata{whole}. "
                "To train on all the labels and map only that area, give it to --extent."
            )
        else:
            warn(f"Left out {lost} on nodata{' or flagged clouds' * scene.drops_clouds}{whole}.")
    kept = labels[valid] if lost_pixels else labels
    if labels.quantities is None:
        kept = kept.without_empty_classes()
        _warn_of_lost_classes(scene, labels, kept, bands)
        if len(kept.legend) == 1 < len(labels.without_empty_classes().legend):
            raise LabelError(
                f"Only the labels of {kept.legend.names[0]} lie on pixels with data. Add labels of "
                "the other classes; or to seek that class alone, take theirs out."
            )
    notes = {**labels.notes, "nodata_pixels": lost_pixels, "on_nodata": lost_features}
    return replace(kept, notes=notes)


def _warn_of_lost_classes(scene: Scene, labels: Labels, kept: Labels, bands: Sequence[int]) -> None:
    lost_names = [name for code, name, _ in labels.legend if code not in kept.legend.codes]
    if not lost_names:
        return
    if scene.drops_clouds:
        raise LabelError(
            f"All the labels of {listed(lost_names)} lie on flagged clouds, or on nodata. If they "
            "are to map the clouds, add --keep-clouds; to go on without them, add --drop-clouds."
        )
    message = (
        f"No usable pixel is left of these classes, so the map lacks them: {listed(lost_names)}."
    )
    lost = labels[~np.isin(labels.codes, kept.legend.codes)][:_LOOKED_AT]
    if len(lost):
        present = np.isfinite(stored_at(scene, bands, lost))
        present = present.reshape(len(lost), -1, len(bands)).min(axis=1)  # At every step.
        with_data = present[present.any(axis=1)]
        usable = with_data.all(axis=0)
        if len(with_data) and usable.any():
            message += (
                f" They lack only {describe_bands(np.array(bands)[~usable].tolist())}; to keep "
                f"them, add --bands {format_band_numbers(np.array(bands)[usable].tolist())}."
            )
    warn(message)


def _has_all_bands(pixels: np.ndarray, nodata: float | None, wanted: Positions) -> np.ndarray:
    return np.asarray(np.isfinite(values_of_pixels(pixels, nodata, wanted)).all(axis=1))
