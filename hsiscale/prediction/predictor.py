"""A model made ready for the kernels, and its use on one chunk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from hsiscale.grid import Window
from hsiscale.kernels.forward import GUIDES, Scores
from hsiscale.kernels.simd import LANES, aligned, padded
from hsiscale.kernels.smoothing import smooth
from hsiscale.legend import Legend
from hsiscale.model.trained import Model, Quantity
from hsiscale.options import MapOptions
from hsiscale.prediction.dissimilarity import UNLIKE, Dissimilarity
from hsiscale.prediction.folding import FoldedNetwork, NetworkInput, fold_network
from hsiscale.prediction.layers import Layer
from hsiscale.prediction.matching import Match, gap_filler
from hsiscale.scenes.fill import Fill
from hsiscale.scenes.gains import Conversion
from hsiscale.scenes.gaps import GapFiller

_NO_CLASS = -1  # On a canvas. As an index it picks the last of a list, where nodata's code is put.
Result = TypeVar("Result")
# The share of the usual variance in a pixel just like a label. Held-out labels have a dissimilarity
# of about a half, whose square makes up the rest.
_AT_A_LABEL = 0.75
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
        quantities: As in `Model`.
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
    quantities: tuple[Quantity, ...] = ()

    @property
    def halo(self) -> int:
        """How far away a pixel can be, and still affect another's result."""
        halo = self.network.net.window // 2 + self.smoothing
        return max(halo, self.dissimilarity.halo) if self.dissimilarity else halo

    def after(self, conversion: Conversion) -> "Predictor":
        """Return the predictor for pixels that are yet to be converted. It fills no gaps."""
        unlike = self.dissimilarity
        unlike = unlike and unlike._replace(coordinates=unlike.coordinates.after(conversion.gains))
        network, fill = self.network.after(conversion.gains), self.fill or conversion.fill
        return replace(self, network=network, dissimilarity=unlike, fill=fill)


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
    dissimilarity |= options.unknown or bool(model.quantities and model.prototypes)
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
        dissimilarity=Dissimilarity.of(model, match) if dissimilarity else None,
        gaps=gap_filler(model, match),
        fill=fill,
        quantities=model.quantities,
    )


def computed_once(compute: Callable[[Any], Result]) -> Result:
    """Like `cached_property`, whose one lock would stop threads from working side by side."""
    key = f"_kept_{compute.__name__}"

    def get(self: object) -> Result:
        if key not in vars(self):
            vars(self)[key] = compute(self)
        return cast(Result, vars(self)[key])

    return cast(Result, property(get))


class ChunkResults:
    """The layers of an area of (bands, y, x) pixels, each computed when it is first asked for.

    All that lies beyond the pixels counts as nodata.
    """

    def __init__(
        self,
        predictor: Predictor,
        pixels: NetworkInput,
        nodata: float | None,
        area: Window,
        needs_probabilities: bool,
    ) -> None:
        self.filled = np.zeros(area.shape, bool)
        if predictor.fill and isinstance(pixels, np.ndarray):
            pixels = predictor.fill.blanked(pixels, nodata)
        if predictor.gaps:
            assert isinstance(pixels, np.ndarray)
            pixels, filled = predictor.gaps.fill(pixels, nodata)
            if (inside := area & Window(0, filled.shape[0], 0, filled.shape[1])).size:
                inside.within(area).cut(self.filled)[...] = inside.cut(filled)
        self._predictor, self._pixels, self._nodata, self._area = predictor, pixels, nodata, area
        self._needs_probabilities = needs_probabilities or predictor.min_confidence > 0

    @computed_once
    def _scores(self) -> Scores:
        predictor, radius = self._predictor, self._predictor.smoothing
        outer = self._area.grown(radius)
        canvas = _scores_of(predictor, self._pixels, self._nodata, outer, self._needs_probabilities)
        if not radius:
            return canvas
        as_prior, sharp = predictor.smoothing_as_prior, predictor.sharp_smoothing
        return smooth(canvas, radius, self._needs_probabilities, as_prior, sharp)

    @computed_once
    def probabilities(self) -> np.ndarray:
        return _probabilities(self._predictor, self._scores)

    @computed_once
    def confidence(self) -> np.ndarray:
        return np.asarray(self.probabilities.max(axis=0))

    @computed_once
    def dissimilarity(self) -> np.ndarray:
        assert self._predictor.dissimilarity
        return self._predictor.dissimilarity.measure(self._pixels, self._nodata, self._area)

    @property
    def classes(self) -> np.ndarray:
        legend = self._predictor.legend
        classes = np.array([*legend.codes, legend.nodata], legend.dtype)[self._scores.classes]
        if self._predictor.min_confidence:
            classes[self.confidence < self._predictor.min_confidence] = legend.nodata
        return self._without_unknown(classes, legend.nodata)

    @property
    def fractions(self) -> np.ndarray:
        return self._without_unknown(self.probabilities, np.nan)

    @computed_once
    def quantity(self) -> np.ndarray:
        canvas, quantities = self._scores, self._predictor.quantities
        values = np.stack([one.values(canvas.scores[..., n]) for n, one in enumerate(quantities)])
        values[:, canvas.classes == _NO_CLASS] = np.nan
        return self._without_unknown(values, np.nan)

    @property
    def uncertainty(self) -> np.ndarray:
        """Beyond the labels, each step of dissimilarity adds as much as they vary themselves."""
        distances = self.dissimilarity
        within, beyond = np.sqrt(_AT_A_LABEL + distances**2), np.maximum(distances - UNLIKE, 0)
        return np.stack(
            [
                np.hypot(one.usual_errors(values) * within, one.spread * beyond)
                for one, values in zip(self._predictor.quantities, self.quantity, strict=True)
            ]
        )

    def _without_unknown(self, values: np.ndarray, nodata: float) -> np.ndarray:
        if self._predictor.unknown:
            values[..., self.dissimilarity > UNLIKE] = nodata
        return values


def predict_chunk(
    predictor: Predictor,
    pixels: NetworkInput,
    nodata: float | None,
    area: Window,
    layers: Sequence[Layer],
) -> list[np.ndarray]:
    """Return each layer for an area of the pixels, as (bands, y, x)."""
    needs_probabilities = any(layer.needs_scores for layer in layers)
    results = ChunkResults(predictor, pixels, nodata, area, needs_probabilities)
    return [getattr(results, layer.name).reshape(-1, *area.shape) for layer in layers]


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
    canvas = _scores_of(predictor, pixels, nodata, area.grown(radius), needs_probabilities=True)
    plain = smooth(canvas, radius, keep_scores=True)
    canvas.guides[...] *= edge_sharpness
    sharp = smooth(canvas, radius, keep_scores=True, sharp=True)
    return [_probabilities(predictor, plain), _probabilities(predictor, sharp)]


def _scores_of(
    predictor: Predictor,
    pixels: NetworkInput,
    nodata: float | None,
    window: Window,
    needs_probabilities: bool,
) -> Scores:
    """Run the network on a window. The canvas has empty arrays for what is not needed."""
    height, width = window.shape
    scores = guides = aligned(0, 0, 0)
    if needs_probabilities or predictor.smoothing:
        scores = aligned(height, width, padded(len(predictor.legend)))
    if predictor.smoothing:
        guides = aligned(GUIDES, height, width + LANES)
        guides[..., width:] = 0
    classes = np.full(window.shape, _NO_CLASS, np.int16)
    canvas = Scores(classes, scores, guides, wants_logits=bool(predictor.quantities))
    predictor.network.fill(canvas, pixels, nodata, window)
    return canvas


def _probabilities(predictor: Predictor, canvas: Scores) -> np.ndarray:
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
