"""What training does to measured values, and to the library that they may come with."""

from dataclasses import replace

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.errors import LabelError, counted
from hsiscale.labels.table import Labels
from hsiscale.model.trained import Quantity
from hsiscale.training.policy import POLICY

_LEAST_VALUES = 5
_SMALLEST, _LARGEST, _DIGITS = 1e-33, 1e36, 2e-6  # What float32 can hold, with some room.
_MOST_COMPARED = 2000  # Spectra of a library, to find its usual shapes.
_SHARING = 5  # Bands.
_BEYOND_THE_BEST = 1.5  # The variance of all the pixels, beside that of the better half.


def standardised(labels: Labels) -> tuple[Labels, tuple[Quantity, ...]]:
    """Return the labels with each quantity at mean 0 and variance 1, and how to undo that."""
    if labels.quantities is None:
        return labels, ()
    library, of_library = labels.library, labels.quantities[:0]
    if library and library.quantities is not None:
        of_library = library.quantities
    quantities = []
    every_value = np.concatenate([labels.quantities, of_library])
    for name, column in zip(labels.legend.names, every_value.T, strict=True):
        values = column[np.isfinite(column)]
        if len(values) < _LEAST_VALUES or not np.ptp(values):
            raise LabelError(
                f"The labels on the scene have {counted(len(values), 'value')} of {name}, and "
                f"training needs at least {_LEAST_VALUES} that are not all the same. "
                "Add labels, or check --field."
            )
        if not _SMALLEST < values.std() < _LARGEST or values.std() < _DIGITS * abs(values.mean()):
            raise LabelError(
                f"A map has seven digits, which cannot hold {name} from {values.min():.12g} to "
                f"{values.max():.12g}. Subtract a constant from it, or give it in other units."
            )
        figures = values.mean(), values.std(), values.min(), values.max()
        quantities.append(Quantity(*map(float, figures)))
    mean, spread = np.array(quantities)[:, :2].T
    library = library and library._replace(quantities=(of_library - mean) / spread)
    labels = replace(labels, quantities=(labels.quantities - mean) / spread, library=library)
    return labels, tuple(quantities)


def with_noise_of(pixels: np.ndarray, spectra: np.ndarray, seed: int) -> np.ndarray:
    """Return the spectra with as much noise in each band as the scene's pixels have.

    Simulated spectra have none, so a model would rely on details that the scene does not show.
    Noise is what the library's usual shapes leave of the pixels that they suit best.
    """
    rng = np.random.default_rng(seed)
    some = rng.permutation(spectra)[:_MOST_COMPARED].astype(float)
    known, others = some[::2], some[1::2]
    bands = spectra.shape[1]
    count = min(POLICY.library_shapes, bands // 2, len(known) // 2)
    shapes = np.linalg.svd(known - known.mean(axis=0), full_matrices=False).Vh[:count]

    def variances(rows: np.ndarray) -> np.ndarray:
        rows = rows - known.mean(axis=0)
        squares = (rows - rows @ shapes.T @ shapes) ** 2
        best = np.argsort(squares.sum(axis=1))[: len(squares) // 2 + 1]
        # A band that got too little by chance would be relied on, so it shares with its neighbours.
        return np.asarray(scipy.ndimage.uniform_filter1d(squares[best].mean(axis=0), _SHARING))

    # Twice the library's own, so that chance alone adds none to measured spectra.
    lacking = np.maximum(variances(pixels) - 2 * variances(others), 0)
    lacking *= _BEYOND_THE_BEST * bands / (bands - count)
    return (spectra + np.sqrt(lacking) * rng.standard_normal(spectra.shape)).astype(np.float32)
