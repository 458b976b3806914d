"""A model folded into the form that the kernels run, and its use on one chunk."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hsiscale.errors import SettingsError
from hsiscale.grid import Window
from hsiscale.kernels.forward import GUIDES, Canvas, forward
from hsiscale.kernels.front import Front
from hsiscale.kernels.layers import Layers, pack, realigned
from hsiscale.kernels.simd import LANES, aligned, pad, padded
from hsiscale.kernels.smoothing import smooth
from hsiscale.legend import Legend
from hsiscale.model.trained import Model
from hsiscale.model.weights import per_step
from hsiscale.prediction.matching import Match

_NO_CLASS = -1  # On a canvas. As an index it picks the last of a list, where nodata's code is put.
_TINY = 1e-30  # Well clear of underflow in float32.


@dataclass(frozen=True)
class Predictor:
    """All that a job needs to classify pixels.

    Attributes:
        bands: The scene's bands to read.
        front: What happens to a spectrum before the units see it.
        net: The units and the output layer.
        smoothing: The radius of the filter on the probabilities.
        sharpness: The power to which the probabilities have yet to be raised. It is 1 where the
            model's temperature is folded into `net`.
        min_confidence: Less confident pixels become nodata.
    """

    bands: tuple[int, ...]
    front: Front
    net: Layers
    legend: Legend
    smoothing: int
    sharpness: float
    min_confidence: float = 0.0

    def __post_init__(self) -> None:
        check_min_confidence(self.min_confidence)

    @property
    def halo(self) -> int:
        """How far away a pixel can be, and still affect another's class."""
        return self.net.window // 2 + self.smoothing


def check_min_confidence(value: float) -> None:
    if not 0 <= value <= 1:
        raise SettingsError(f"--min-confidence is from 0 to 1, not {value}.")


class _InputLayer(NamedTuple):
    """The linear steps that take a spectrum, as the scene stores it, to whitened components."""

    centre: np.ndarray  # (bands,), subtracted first
    projection: np.ndarray  # (bands, components)
    bias: np.ndarray  # (units,)


def make_predictor(
    model: Model, match: Match | None = None, min_confidence: float = 0.0
) -> Predictor:
    """Fold band matching, scaling, centring and whitening into the first product.

    Without a match, the scene has the bands and the scaling of the training scene.
    """
    weights = model.weights
    spectral = weights.channel_factor.astype(float)
    centre, projection, bias = _input_layer(model, match, spectral)
    bands, components = projection.shape
    _, rank, units = spectral.shape

    terms = rank * padded(units)
    cost_of_one_product = bands * terms
    cost_of_two_products = padded(components) * (bands + terms)
    if cost_of_one_product <= cost_of_two_products:
        spectral = np.tensordot(projection, spectral, 1)
        guide = projection @ model.guide
        first_product = aligned(0)
    else:
        spectral = pad(spectral, padded(components), rank, units)
        guide = model.guide
        first_product = pad(projection, bands, padded(components)).ravel()
    guide = pad(guide, len(spectral), LANES).ravel() if model.smoothing else aligned(0)

    # The temperature applies after any smoothing, so only without that can the logits take it.
    logit_scale = 1 if model.smoothing else 1 / model.temperature
    net = pack(
        spectral=spectral,
        down=weights.down,
        across=weights.across,
        bias=bias,
        output=logit_scale * weights.output,
        output_bias=logit_scale * weights.output_bias,
        activation=model.activation,
    )
    return Predictor(
        bands=match.bands if match else model.used,
        front=Front(
            centre=pad(centre, bands), projection=first_product, guide=guide, nodata=np.nan
        ),
        net=net,
        legend=model.legend,
        smoothing=model.smoothing,
        sharpness=1 / (logit_scale * model.temperature),
        min_confidence=min_confidence,
    )


def _input_layer(model: Model, match: Match | None, spectral: np.ndarray) -> _InputLayer:
    """Return the model's centring, whitening and bias, restated for the matched scene's bands."""
    weights = model.weights
    mean = model.whitening.mean.ravel()
    projection = model.whitening.projection
    if match is None:
        return _InputLayer(mean, projection, weights.bias)
    steps = len(model.whitening.mean)
    matrix = per_step(match.matrix, steps)
    wanted = mean - np.tile(match.offset, steps)
    centre = _nearest_centre(matrix, wanted)
    # What centring cannot remove is the same at every tap, so the bias takes it.
    remainder = np.tensordot((centre @ matrix - wanted) @ projection, spectral, 1)
    over_window = remainder * weights.down.sum(axis=0) * weights.across.sum(axis=0)
    return _InputLayer(centre, matrix @ projection, weights.bias + over_window.sum(axis=0))


def _nearest_centre(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return values of the scene's bands for which values @ matrix comes close to `wanted`."""
    return (matrix @ (wanted / matrix.sum(axis=0)) / matrix.sum(axis=1)).astype(np.float32)


def predict_chunk(
    predictor: Predictor,
    pixels: np.ndarray,
    nodata: float | None,
    area: Window,
    layers: tuple[str, ...],
) -> list[np.ndarray]:
    """Classify an area of the (bands, y, x) pixels. All that lies beyond them counts as nodata.

    Returns a (bands, y, x) array for each of `layers`: "classes", "probabilities" or "confidence".
    """
    legend = predictor.legend
    radius = predictor.smoothing
    needs_probabilities = bool(predictor.min_confidence) or layers != ("classes",)

    outer = area.grown(radius)
    canvas = _blank_canvas(predictor, outer, needs_probabilities)
    front = realigned(predictor.front)._replace(nodata=np.nan if nodata is None else float(nodata))
    forward(pixels, front, realigned(predictor.net), canvas, outer.top, outer.left)
    if radius:
        canvas = smooth(canvas, radius, needs_probabilities)

    codes = np.array([*legend.codes, legend.nodata], legend.dtype)
    classes = codes[canvas.classes]
    results = {"classes": classes}
    if needs_probabilities:
        probabilities = _probabilities(predictor, canvas)
        confidence = probabilities.max(axis=0)
        classes[confidence < predictor.min_confidence] = legend.nodata
        results |= {"probabilities": probabilities, "confidence": confidence}
    return [results[layer].reshape(-1, *area.shape) for layer in layers]


def _blank_canvas(predictor: Predictor, window: Window, needs_probabilities: bool) -> Canvas:
    """Return a canvas for the window, with empty arrays for what the kernel need not write."""
    height, width = window.shape
    scores = aligned(0, 0, 0)
    guides = aligned(0, 0, 0)
    if needs_probabilities or predictor.smoothing:
        scores = aligned(height, width, padded(len(predictor.legend)))
        scores[...] = 0
    if predictor.smoothing:
        guides = aligned(GUIDES, height, width + LANES)
        guides[...] = 0
    return Canvas(np.full(window.shape, _NO_CLASS, np.int16), scores, guides)


def _probabilities(predictor: Predictor, canvas: Canvas) -> np.ndarray:
    """Return the canvas's scores as calibrated (classes, y, x) probabilities, NaN at nodata."""
    unpadded = canvas.scores[..., : len(predictor.legend)]
    probabilities = np.ascontiguousarray(unpadded.transpose(2, 0, 1))
    probabilities[:, canvas.classes == _NO_CLASS] = np.nan
    if predictor.sharpness != 1:
        # Scaled first, so that the largest cannot underflow.
        floor = _TINY ** (1 / max(predictor.sharpness, 1))
        probabilities = np.maximum(probabilities / probabilities.max(axis=0), floor)
        probabilities **= np.float32(predictor.sharpness)
        probabilities /= probabilities.sum(axis=0)
    return probabilities
