"""A model made ready for the kernels, and its use on one chunk."""

from dataclasses import dataclass

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.forward import GUIDES, Canvas
from hsiscale.kernels.raw_pixels import RawPixels
from hsiscale.kernels.simd import LANES, aligned, padded
from hsiscale.kernels.smoothing import smooth
from hsiscale.legend import Legend
from hsiscale.model.trained import Model
from hsiscale.options import MapOptions
from hsiscale.prediction.dissimilarity import UNLIKE, Dissimilarity
from hsiscale.prediction.folding import FoldedNetwork, fold_network
from hsiscale.prediction.matching import Match, gap_filler
from hsiscale.scenes.fill import Fill
from hsiscale.scenes.gaps import GapFiller

BY_CLASS = ("probabilities", "fractions")  # The layers that have a band for each class.
_NO_CLASS = -1  # On a canvas. As an index it picks the last of a list, where nodata's code is put.
_TINY = 1e-30  # Well clear of underflow in float32.


@dataclass(frozen=True)
class Predictor:
    """All that a job needs to classify pixels.

    Attributes:
        bands: The scene's bands to read.
        smoothing: The radius of the filter on the probabilities.
        smoothing_as_prior, sharp_smoothing: As in `Model`.
        sharpness: The power to which the probabilities have yet to be raised. It is 1 where the
            model's temperature is folded into the network.
        min_confidence: Less confident pixels become nodata.
        unknown: Whether pixels that are unlike every label become nodata.
        dissimilarity: None unless it is needed.
        gaps: Fills the dates that a pixel lacks, if the model has several.
        fill: Finds the scene's undeclared fill, unless its pieces come without.
    """

    bands: tuple[int, ...]
    network: FoldedNetwork
    legend: Legend
    smoothing: int
    smoothing_as_prior: bool
    sharp_smoothing: bool
    sharpness: float
    min_confidence: float
    unknown: bool
    dissimilarity: Dissimilarity | None
    gaps: GapFiller | None = None
    fill: Fill | None = None

    @property
    def halo(self) -> int:
        """How far away a pixel can be, and still affect another's result."""
        halo = self.network.net.window // 2 + self.smoothing
        return max(halo, self.dissimilarity.halo) if self.dissimilarity else halo


def make_predictor(
    model: Model,
    match: Match | None = None,
    options: MapOptions | None = None,
    *,
    dissimilarity: bool = False,
    fill: Fill | None = None,
) -> Predictor:
    """Make a model ready for a scene. Without a match, that has the training scene's bands.

    `dissimilarity` says whether that layer will be wanted.
    """
    # The temperature applies after any smoothing, so only without that can the logits take it.
    logit_scale = 1 if model.smoothing else 1 / model.temperature
    options = options or MapOptions()
    return Predictor(
        bands=match.bands if match else model.used,
        network=fold_network(model, match, logit_scale),
        legend=model.legend,
        smoothing=model.smoothing,
        smoothing_as_prior=model.smoothing_as_prior,
        sharp_smoothing=model.sharp_smoothing,
        sharpness=1 / (logit_scale * model.temperature),
        min_confidence=options.min_confidence,
        unknown=options.unknown,
        dissimilarity=Dissimilarity.of(model, match) if dissimilarity or options.unknown else None,
        gaps=gap_filler(model, match),
        fill=fill,
    )


def has_probabilities(layers: tuple[str, ...]) -> bool:
    """Whether any of these layers is made from the probabilities."""
    return any(layer in layers for layer in (*BY_CLASS, "confidence"))


def predict_chunk(
    predictor: Predictor,
    pixels: np.ndarray | RawPixels,
    nodata: float | None,
    area: Window,
    layers: tuple[str, ...],
) -> list[np.ndarray]:
    """Classify an area of the (bands, y, x) pixels. All that lies beyond them counts as nodata.

    Returns a (bands, y, x) array for each of `layers`: "classes", "probabilities", "confidence",
    "fractions", "dissimilarity", or "filled" for the pixels that lacked a date.
    """
    results = {}
    if predictor.fill and isinstance(pixels, np.ndarray):
        pixels = predictor.fill.blanked(pixels, nodata)
    if predictor.gaps:
        assert isinstance(pixels, np.ndarray)
        pixels, filled = predictor.gaps.fill(pixels, nodata)
        results["filled"] = np.zeros(area.shape, bool)
        inside = area & Window(0, filled.shape[0], 0, filled.shape[1])
        if inside.size:
            inside.within(area).cut(results["filled"])[...] = inside.cut(filled)
    if layers != ("dissimilarity",):
        results |= _classify(predictor, pixels, nodata, area, layers)
    if predictor.dissimilarity:
        results["dissimilarity"] = predictor.dissimilarity.measure(pixels, nodata, area)
    if predictor.unknown and "classes" in results:
        results["classes"][results["dissimilarity"] > UNLIKE] = predictor.legend.nodata
    if predictor.unknown and "fractions" in results:
        results["fractions"][:, results["dissimilarity"] > UNLIKE] = np.nan
    return [results[layer].reshape(-1, *area.shape) for layer in layers]


def smooth_both_ways(
    predictor: Predictor,
    pixels: np.ndarray,
    nodata: float | None,
    area: Window,
    edge_sharpness: float,
) -> list[np.ndarray]:
    """Return an area's probabilities smoothed plainly and sharply, from one run of the network.

    The sharp smoothing sees differences `edge_sharpness` times larger. No gaps are filled here:
    a training scene's pieces come with theirs filled.
    """
    radius = predictor.smoothing
    outer = area.grown(radius)
    canvas = _blank_canvas(predictor, outer, needs_probabilities=True)
    predictor.network.fill(canvas, pixels, nodata, outer)
    plain = smooth(canvas, radius, keep_scores=True)
    canvas.guides[...] *= edge_sharpness
    sharp = smooth(canvas, radius, keep_scores=True, sharp=True)
    return [_probabilities(predictor, plain), _probabilities(predictor, sharp)]


def _classify(
    predictor: Predictor,
    pixels: np.ndarray | RawPixels,
    nodata: float | None,
    area: Window,
    layers: tuple[str, ...],
) -> dict[str, np.ndarray]:
    legend = predictor.legend
    radius = predictor.smoothing
    needs_probabilities = has_probabilities(layers) or predictor.min_confidence > 0

    outer = area.grown(radius)
    canvas = _blank_canvas(predictor, outer, needs_probabilities)
    predictor.network.fill(canvas, pixels, nodata, outer)
    if radius:
        canvas = smooth(
            canvas,
            radius,
            needs_probabilities,
            predictor.smoothing_as_prior,
            predictor.sharp_smoothing,
        )

    if "fractions" in layers:
        return {"fractions": _probabilities(predictor, canvas)}
    codes = np.array([*legend.codes, legend.nodata], legend.dtype)
    classes = codes[canvas.classes]
    if not needs_probabilities:
        return {"classes": classes}
    probabilities = _probabilities(predictor, canvas)
    confidence = probabilities.max(axis=0)
    classes[confidence < predictor.min_confidence] = legend.nodata
    return {"classes": classes, "probabilities": probabilities, "confidence": confidence}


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
