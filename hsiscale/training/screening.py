"""Which labels can be used, and what each of them weighs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hsiscale.engine.scheduling import run_stage
from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.neighbourhoods import batch_neighbourhoods, neighbourhoods
from hsiscale.labels.pixels import Labels
from hsiscale.scenes.nodata import has_all_bands
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene

_LEAST_SHARE = 0.1  # Of an equal share; `auto` weighs no class less.


def on_data(scene: Scene, labels: Labels, bands: Sequence[int]) -> Labels:
    """The labels on pixels that have all the bands, with a warning about the rest."""
    valid = np.ones(len(labels), bool)
    if scene.nodata is not None or scene.dtype.kind == "f" or scene.footprints:
        valid[:] = False
        groups = batch_neighbourhoods(neighbourhoods(scene, labels, 0))
        jobs = [
            reading_job(_valid, [scene.piece(part.window, bands) for part in group],
                tuple(part.positions(labels) for part in group))
            for group in groups
        ]  # fmt: skip
        for group, results in zip(groups, run_stage("Checking labels", jobs), strict=True):
            for part, result in zip(group, results, strict=True):
                valid[part.indices] = result
    notes = {"nodata_pixels": int((~valid).sum()), "on_nodata": 0}
    if not valid.any():
        raise LabelError(
            f"The labels all lie on nodata or outside the data of {scene.name}. "
            "Check that they belong to it, and check --nodata and --mask."
        )
    if not valid.all():
        whole = ""
        if labels.features is not None:
            notes["on_nodata"] = len(np.setdiff1d(labels.features[~valid], labels.features[valid]))
            whole = f", which is all of {counted(notes['on_nodata'], 'feature')}"
        warn(f"Left out {counted(notes['nodata_pixels'], 'labelled pixel')} on nodata{whole}.")
        labels = labels[valid]
    kept = labels.without_empty_classes()
    if lost := [name for code, name, _ in labels.legend if code not in kept.legend.codes]:
        warn(f"No usable pixel is left of these classes, so the map lacks them: {listed(lost)}.")
    require_classes(kept)
    return replace(kept, notes={**labels.notes, **notes})


def require_classes(labels: Labels) -> None:
    names = labels.without_empty_classes().legend.names
    if len(names) < 2:
        found = f"a single class ({names[0]})" if names else "no class"
        raise LabelError(
            f"The labels on the scene have {found}, and training needs at least two classes. "
            "Add labels, or check --field."
        )


def _valid(pieces: list[Piece], places: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    results = [np.zeros(len(rows), bool) for rows, _ in places]
    for index, pixels, nodata in load_pieces(pieces):
        rows, cols = places[index]
        inside = (rows >= 0) & (rows < pixels.shape[1]) & (cols >= 0) & (cols < pixels.shape[2])
        results[index][inside] = has_all_bands(pixels, nodata)[rows[inside], cols[inside]]
    return results


def class_shares(counts: np.ndarray, scheme: str | None) -> np.ndarray:
    """Each class's share of the loss."""
    shares = counts / counts.sum()
    if scheme == "balanced":
        shares = 1.0 * (counts > 0)
    elif scheme == "auto":
        shares = np.maximum(shares, _LEAST_SHARE / len(counts)) * (counts > 0)
    return shares / shares.sum()


def label_weights(classes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, and give each class that is present its share."""
    counts = np.bincount(classes, minlength=len(shares))
    return (shares / np.maximum(counts, 1) / shares[counts > 0].sum()).astype(np.float32)[classes]
