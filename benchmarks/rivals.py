"""The classifiers that analysts use today. Each gives a whole (y, x) map, with 0 for nodata."""

import numpy as np
import scipy.linalg
import scipy.ndimage
import torch
from sklearn.base import ClassifierMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.cases import Case
from examples.deep_rivals import cnn_map

_MAJORITY_SIDE = 5


def rival_maps(case: Case) -> dict[str, np.ndarray]:
    torch.set_num_threads(1)  # Each core has a case of its own.
    spectra = case.cube.values.transpose(1, 2, 0)
    svm = make_pipeline(StandardScaler(), SVC(C=100))
    forest = _mapped(RandomForestClassifier(100, random_state=0), spectra, case, case.valid)
    return {
        "Forest": forest,
        "SVM": _mapped(svm, spectra, case, case.test > 0),
        "Forest + majority": _majority(forest),
        "SVM on smoothed MNF": _mapped(
            svm, _smoothed_mnf(spectra.astype(float)), case, case.test > 0
        ),
        "CNN": cnn_map(spectra, case.train, case.test > 0, seed=0),
    }


def _mapped(
    model: ClassifierMixin, pixels: np.ndarray, case: Case, where: np.ndarray
) -> np.ndarray:
    classes = np.zeros_like(case.train)
    model.fit(pixels[case.train > 0], case.train[case.train > 0])
    classes[where] = model.predict(pixels[where])
    return classes


def _majority(classes: np.ndarray) -> np.ndarray:
    """The commonest class in each window. A tie goes to the pixel's own."""
    codes = np.unique(classes[classes > 0])
    window = np.ones((_MAJORITY_SIDE, _MAJORITY_SIDE))
    window[_MAJORITY_SIDE // 2, _MAJORITY_SIDE // 2] += 0.5
    votes = [scipy.ndimage.correlate(1.0 * (classes == code), window) for code in codes]
    return np.where(classes > 0, codes[np.argmax(votes, axis=0)], 0)


def _smoothed_mnf(pixels: np.ndarray) -> np.ndarray:
    """30 components, smoothed with σ = 3. pixels: (y, x, bands)"""
    valid = np.isfinite(pixels).all(2)
    pixels = (pixels - pixels[valid].mean(0)) / pixels[valid].std(0)
    steps = np.diff(pixels, axis=1)[valid[:, 1:] & valid[:, :-1]]
    noise = np.cov(steps.T) / 2 + 1e-6 * np.eye(pixels.shape[2])
    axes = scipy.linalg.eigh(np.cov(pixels[valid].T), noise)[1][:, -30:]
    sums, weights = (
        scipy.ndimage.gaussian_filter(values, (3, 3, 0))
        for values in (np.nan_to_num(pixels @ axes), valid[..., None] * 1.0)
    )
    return sums / np.maximum(weights, 1e-9)
