"""A model folded into the form that the kernels run, and its use on one chunk."""

from dataclasses import dataclass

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

LAYERS = ("classes", "probabilities", "confidence")


@dataclass(frozen=True)
class Predictor:
    """`bands` are the scene's bands to read. `sharpness` is 1 / temperature, if not yet folded."""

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
        return self.net.window // 2 + self.smoothing


def check_min_confidence(value: float) -> None:
    if not 0 <= value <= 1:
        raise SettingsError(f"--min-confidence is from 0 to 1, not {value}.")


def make_predictor(
    model: Model, match: Match | None = None, min_confidence: float = 0.0
) -> Predictor:
    """Fold band matching, scaling, centring and whitening into the first product."""
    weights, steps = model.weights, len(model.whitening.mean)
    centre, projection = model.whitening.mean.ravel(), model.whitening.projection
    factor, bias = weights.channel_factor.astype(float), weights.bias
    if match is not None:
        matrix, wanted = per_step(match.matrix, steps), centre - np.tile(match.offset, steps)
        centre = _centre(matrix, wanted)
        # What centring cannot remove is the same at every tap, so the bias takes it.
        constant = np.tensordot((centre @ matrix - wanted) @ projection, factor, 1)
        bias = bias + (constant * weights.down.sum(0) * weights.across.sum(0)).sum(0)
        projection = matrix @ projection
    (bands, depth), guide = projection.shape, model.guide
    terms = factor.shape[1] * padded(factor.shape[2])
    if bands * terms <= padded(depth) * (bands + terms):  # One product is cheaper than two.
        factor, guide, first = np.tensordot(projection, factor, 1), projection @ guide, aligned(0)
    else:
        factor = pad(factor, padded(depth), *factor.shape[1:])
        first = pad(projection, bands, padded(depth)).ravel()
    scale = 1 if model.smoothing else 1 / model.temperature
    output = scale * weights.output, scale * weights.output_bias
    net = pack(factor, weights.down, weights.across, bias, *output, model.activation)
    guide = pad(guide, len(factor), LANES).ravel() if model.smoothing else aligned(0)
    return Predictor(
        bands=match.bands if match else model.used,
        front=Front(pad(centre, bands), first, guide, np.nan),
        net=net,
        legend=model.legend,
        smoothing=model.smoothing,
        sharpness=1 / (scale * model.temperature),
        min_confidence=min_confidence,
    )


def _centre(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Values of the scene's bands that come close to the model's mean."""
    return (matrix @ (wanted / matrix.sum(0)) / matrix.sum(1)).astype(np.float32)


def predict_chunk(
    predictor: Predictor,
    pixels: np.ndarray,
    nodata: float | None,
    area: Window,
    layers: tuple[str, ...],
) -> list[np.ndarray]:
    """The named LAYERS, each (bands, y, x), for an area of the pixels. Beyond them is nodata."""
    legend, radius = predictor.legend, predictor.smoothing
    scored = bool(predictor.min_confidence) or layers != ("classes",)
    outer, width = area.grown(radius), padded(len(legend))
    scores = aligned(*outer.shape, width) if scored or radius else aligned(0, 0, 0)
    guides = aligned(GUIDES, outer.shape[0], outer.shape[1] + LANES) if radius else aligned(0, 0, 0)
    scores[...] = guides[...] = 0
    canvas = Canvas(np.full(outer.shape, -1, np.int16), scores, guides)
    front = realigned(predictor.front)._replace(nodata=np.nan if nodata is None else float(nodata))
    forward(pixels, front, realigned(predictor.net), canvas, outer.top, outer.left)
    if radius:
        canvas = smooth(canvas, radius, scored)
    results = {"classes": np.array([*legend.codes, legend.nodata], legend.dtype)[canvas.classes]}
    if scored:
        chances = np.ascontiguousarray(canvas.scores[..., : len(legend)].transpose(2, 0, 1))
        chances[:, canvas.classes < 0] = np.nan
        if predictor.sharpness != 1:
            # Scaled first, so that the largest cannot underflow.
            chances = np.maximum(
                chances / chances.max(0), 1e-30 ** (1 / max(predictor.sharpness, 1))
            )
            chances **= np.float32(predictor.sharpness)
            chances /= chances.sum(0)
        results |= {"probabilities": chances, "confidence": chances.max(0)}
        results["classes"][results["confidence"] < predictor.min_confidence] = legend.nodata
    return [results[layer].reshape(-1, *area.shape) for layer in layers]
