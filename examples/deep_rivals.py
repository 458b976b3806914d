"""The two deep networks that the paper compares itself with, in PyTorch.

Each takes (y, x, bands) spectra with NaN for nodata, and (y, x) labels with 0 for none. It gives a
map of the pixels that are `wanted`. Both train with Adam for a fixed time, and see no test label.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional

WINDOW = 5
_CNN_COMPONENTS = 30
_AUTOENCODER_COMPONENTS = 4
_BATCH = 64
_EPOCHS = 60
_LEAST_STEPS = 1000  # With few labels, an epoch is hardly any training.


def cnn_map(spectra: np.ndarray, train: np.ndarray, wanted: np.ndarray, seed: int) -> np.ndarray:
    """The network of Makantasis et al. (2015): two convolutions on principal components."""
    torch.manual_seed(seed)
    windows = _windows(_components(_standardised(spectra), _CNN_COMPONENTS))
    depth = windows.shape[2]
    width = max(depth, 10)  # Their narrowest, for a scene of few bands.
    network = nn.Sequential(
        *(nn.Conv2d(depth, 3 * width, 3), nn.ReLU()),
        *(nn.Conv2d(3 * width, 9 * width, 3), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(9 * width, 6 * width), nn.ReLU()),
        nn.Linear(6 * width, len(np.unique(train[train > 0]))),
    )
    return _fit_and_map(network, windows, train, wanted)


def autoencoder_map(
    spectra: np.ndarray, train: np.ndarray, wanted: np.ndarray, seed: int
) -> np.ndarray:
    """That of Chen et al. (2014), on the spectrum and a window of a few principal components.

    Each of three layers has a tenth fewer units than its input, and first learns to restore that.
    """
    torch.manual_seed(seed)
    spectra = _standardised(spectra)
    windows = _windows(_components(spectra, _AUTOENCODER_COMPONENTS))
    inputs = np.dstack([spectra, windows.reshape(*train.shape, -1)])
    sizes = [round(inputs.shape[2] * 0.9**layer) for layer in range(4)]
    encoders = []
    seen = torch.from_numpy(inputs[train > 0])
    for before, after in pairwise(sizes):
        encoder = nn.Sequential(nn.Linear(before, after), nn.Sigmoid())
        _fit(nn.Sequential(encoder, nn.Linear(after, before)), seen, seen, functional.mse_loss)
        seen = encoder(seen).detach()
        encoders.append(encoder)
    output = nn.Linear(sizes[-1], len(np.unique(train[train > 0])))
    return _fit_and_map(nn.Sequential(*encoders, output), inputs, train, wanted)


def _standardised(spectra: np.ndarray) -> np.ndarray:
    spread = np.maximum(np.nanstd(spectra, (0, 1)), 1e-12)
    return np.nan_to_num((spectra - np.nanmean(spectra, (0, 1))) / spread).astype(np.float32)


def _components(spectra: np.ndarray, count: int) -> np.ndarray:
    """The largest principal components, each with a variance of 1."""
    variances, axes = np.linalg.eigh(np.cov(spectra[spectra.any(axis=2)].T))
    largest = slice(-1, -count - 1, -1)
    scaled = axes[:, largest] / np.sqrt(np.maximum(variances[largest], 1e-9))
    return (spectra @ scaled).astype(np.float32)


def _windows(pixels: np.ndarray) -> np.ndarray:
    """A view of (y, x, depth, WINDOW, WINDOW), which repeats the border."""
    margin = [(WINDOW // 2,) * 2] * 2 + [(0, 0)]
    return np.lib.stride_tricks.sliding_window_view(
        np.pad(pixels, margin, "edge"), (WINDOW, WINDOW), (0, 1)
    )


def _fit(network: nn.Module, inputs: torch.Tensor, targets: torch.Tensor, loss: Callable) -> None:
    steps = max(_EPOCHS * len(inputs) // _BATCH, _LEAST_STEPS)
    solver = torch.optim.Adam(network.parameters(), weight_decay=1e-5)
    schedule = torch.optim.lr_scheduler.OneCycleLR(solver, max_lr=3e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(inputs), (_BATCH,))
        solver.zero_grad()
        loss(network(inputs[batch]), targets[batch]).backward()
        solver.step()
        schedule.step()


def _fit_and_map(
    network: nn.Module, inputs: np.ndarray, train: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    codes, classes = np.unique(train[train > 0], return_inverse=True)
    labelled = torch.from_numpy(inputs[train > 0])
    _fit(network, labelled, torch.from_numpy(classes), functional.cross_entropy)
    found = np.zeros_like(train)
    with torch.inference_mode():
        for row in np.flatnonzero(wanted.any(axis=1)):
            logits = network(torch.from_numpy(inputs[row, wanted[row]]))
            found[row, wanted[row]] = codes[logits.argmax(dim=1).numpy()]
    return found
