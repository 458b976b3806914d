"""A scene's natural clusters, by k-means on a sample of its pixels, with no labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load on first use, which spares `predict` their time.

from hsiscale.errors import SceneError, warn
from hsiscale.labels.table import Pixels
from hsiscale.legend import Legend
from hsiscale.model.trained import Model
from hsiscale.model.weights import Weights, gaussian
from hsiscale.scenes.masks.extent import Extent
from hsiscale.training.blas import one_blas_thread
from hsiscale.training.data.features import SmoothedPixels
from hsiscale.training.data.survey import SceneSurvey, Surveyor
from hsiscale.training.policy import POLICY


@dataclass(frozen=True)
class Clusters:
    """The clusters are in order of size, from the largest.

    Attributes:
        shaping: From the survey's components to the few that are clustered.
        centres: (clusters, widths × steps × those few)
        shares: Of the scene, that each has.
        typical: The pixel that lies nearest to each centre.
    """

    survey: SceneSurvey
    surveyor: Surveyor
    shaping: np.ndarray
    centres: np.ndarray
    shares: np.ndarray
    typical: Pixels

    def at(self, pixels: Pixels) -> np.ndarray:
        """Return the index of the cluster of each pixel that has data."""
        points = _coordinates(self.surveyor.features_at(pixels), self.shaping)
        points = points[np.isfinite(points[:, 0])]
        return np.asarray(scipy.spatial.distance.cdist(points, self.centres).argmin(axis=1))

    def model(self) -> Model:
        """Return a linear network that finds the nearest centre c, since that has most 2x·c - |c|².

        Each unit gives one coordinate of x.
        """
        scene, bands, _, space = self.survey
        widths, window = self.surveyor.smoother.widths, self.surveyor.smoother.window
        shape = len(widths), scene.steps, self.shaping.shape[1]
        width, step, coordinate = np.indices(shape).reshape(3, -1)
        taps = np.column_stack([gaussian(each, window) for each in widths])[:, None, width]
        lengths = [length for _, length in scene.modes]
        along_modes = np.unravel_index(step, lengths) if lengths else ()
        weights = Weights(
            spectral=self.shaping[:, None, coordinate],
            down=taps,
            across=taps,
            bias=np.zeros(len(step)),
            output=2 * self.centres.T,
            output_bias=-(self.centres**2).sum(axis=1),
            modes=tuple(np.eye(n)[:, None, at] for n, at in zip(lengths, along_modes, strict=True)),
        )
        names = {code: f"cluster {code}" for code in range(1, len(self.centres) + 1)}
        return Model(
            kind="clusters",
            activation="identity",
            weights=weights.as_float32(),
            whitening=space.whitening,
            guide=space.guide,
            bands=scene.bands,
            used=bands,
            modes=tuple(name for name, _ in scene.modes),
            legend=Legend.of(names, names),
            gaps=scene.gaps.gaps if scene.gaps else None,
        )


@one_blas_thread()
def find_clusters(
    survey: SceneSurvey, count: int, seed: int, extents: Sequence[Extent] = ()
) -> Clusters:
    """Cluster each pixel's components together with those of its neighbours."""
    scene, bands, _, space = survey
    rng = np.random.default_rng(seed)
    surveyor = Surveyor.of(scene, bands, space, POLICY.cluster_widths, window=None)
    pixels, features = surveyor.survey(None, rng, extents, count=POLICY.clustered_pixels)
    if not len(pixels):
        raise SceneError(f"No pixel with data was found in {scene.name}. Check any --extent.")
    shaping = space.shapings["half"][:, : POLICY.cluster_components]
    points = _coordinates(features, shaping)
    centres = _k_means(points, min(count, len(np.unique(points, axis=0))), rng)
    if len(centres) < count:
        warn(f"The pixels of {scene.name} fall into only {len(centres)} clusters.")
    distances = scipy.spatial.distance.cdist(points, centres)
    sizes = np.bincount(distances.argmin(axis=1), minlength=len(centres))
    order = np.argsort(-sizes, kind="stable")
    typical = pixels[distances.argmin(axis=0)[order]]
    return Clusters(survey, surveyor, shaping, centres[order], sizes[order] / len(points), typical)


def _coordinates(features: SmoothedPixels, shaping: np.ndarray) -> np.ndarray:
    by_step = features.values.reshape(len(features), -1, len(shaping))
    return np.asarray(by_step @ shaping).reshape(len(features), -1)


def _k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the centres of the best of a few starts, without any that has no points."""
    fits = []
    for _ in range(POLICY.cluster_starts):
        with warnings.catch_warnings(action="ignore"):  # Of an empty cluster.
            start = _spread_out(points, count, rng)
            centres, _ = scipy.cluster.vq.kmeans2(points, start, POLICY.cluster_iterations)
        nearest, distances = scipy.cluster.vq.vq(points, centres)
        fits.append((distances @ distances, centres[np.unique(nearest)]))
    return np.asarray(min(fits, key=lambda fit: fit[0])[1])


def _spread_out(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the points of k-means++. SciPy's own takes time by the square of their number."""
    chosen = [points[rng.integers(len(points))]]
    squares = np.full(len(points), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((points - chosen[-1]) ** 2).sum(axis=1))
        chosen.append(points[rng.choice(len(points), p=squares / squares.sum())])
    return np.array(chosen)
