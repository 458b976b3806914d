"""Overlapping scenes in one light: a gain and an offset for each band, found for all together.

A model remembers what its own scenes were given, so each gets the same again, even by itself.
"""

import logging
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Its submodules load on first use, which spares a single scene their time.

from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import counted, listed, warn
from hsiscale.grid import Window
from hsiscale.model.trained import Lights, Model
from hsiscale.scenes.combining.regridding import on_other_grid
from hsiscale.scenes.combining.units import middle_spectra, with_gains
from hsiscale.scenes.gains import Gains, declared
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_piece, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.shifts import among_labels, misfit, to_nearest_label

if TYPE_CHECKING:
    from hsiscale.scenes.combining.overlaps import Overlap, Tie

log = logging.getLogger(__name__)

_KEY_SIDE = 16
_SAMPLED_SCENES, _SAMPLED_PIXELS = 12, 1000
_SAME_LIGHT = 1e-3  # As a share of the values.
_LEAST_DOUBT = 1e-10
_BY_CHANCE = 0.01  # A trend that scattered lights would show less often than this is a real one.


def balanced(
    scenes: Sequence[Scene], model: Model | None = None, are_separate: bool = False
) -> list[Scene]:
    """Return the scenes in one light, which is that of any model, and say what was done."""
    placed = [scene for scene in scenes if scene.grid.georeferenced and not scene.modes]
    remembered: Lights = model.record.get("lights", {}) if model else {}
    overlaps = []
    if len(placed) > 1:
        from hsiscale.scenes.combining.overlaps import find_overlaps  # Shapely is slow to load.

        overlaps = find_overlaps(placed, are_separate)
    places = {key.partition(":")[0] for key, gains in remembered.items() if gains}
    in_doubt = {n for n, scene in enumerate(placed) if _place(scene) in places}
    keys = _keys(placed, in_doubt.union(*(overlap[:2] for overlap in overlaps)))
    known = {
        n: Gains(*np.array(remembered[key] or _unchanged(placed[n])))
        for n, key in enumerate(keys)
        if ":" in key and key in remembered
    }
    wanted = [not scene.keeps_light for scene in placed]
    overlaps = [one for one in overlaps if wanted[one.first] and wanted[one.second]]
    if all(n in known for overlap in overlaps for n in overlap[:2]):
        overlaps = []
    gains, anchors = _solved(placed, overlaps, known, model) if overlaps else ({}, [])
    gains = {n: one for n, one in (gains | known).items() if wanted[n] and _changes(one)}
    if gains:
        least, most = np.quantile([g for n in gains for g in gains[n].gain], [0.02, 0.98])
        light = listed(anchors, 2) if anchors and not known else "the model"
        log.info(
            f"Balanced {counted(len(gains), 'scene')} to the light of {light}, by gains of "
            f"{least:.2f} to {most:.2f}. --no-balance leaves the values as they are."
        )
    in_light = {scene: _in_light(scene, keys[n], gains.get(n)) for n, scene in enumerate(placed)}
    return [in_light.get(scene, scene) for scene in scenes]


def lights_of(scenes: Sequence[Scene]) -> Lights:
    """Return what a model is to remember of the scenes that it was trained on."""
    each = (scene.lights or {_place(scene): []} for scene in scenes if scene.grid.georeferenced)
    return {key: gains for lights in each for key, gains in lights.items()}


def _place(scene: Scene) -> str:
    """Return a digest of the grid and the number of bands. It is too short to find a place by."""
    corner = [f"{value:.9g}" for value in scene.grid.transform[:6]]
    return f"{zlib.crc32(repr((scene.grid.window, corner, len(scene.bands))).encode()):08x}"


def _keys(scenes: Sequence[Scene], in_doubt: set[int]) -> list[str]:
    """Return each scene's place; if it is in doubt, with pixels that tell dates apart."""
    keys, jobs = [_place(scene) for scene in scenes], []
    for scene in (scenes[n].unmasked or scenes[n] for n in sorted(in_doubt)):
        square = Window(0, _KEY_SIDE, 0, _KEY_SIDE)
        middle = scene.clip(square.moved(scene.grid.height // 2, scene.grid.width // 2))
        pieces = [scene.piece(middle, scene.all_bands)] if middle else []
        jobs.append(reading_job(_digest, pieces, scene.id))
    for number, digest in zip(sorted(in_doubt), stream_results(jobs), strict=True):
        keys[number] += f":{digest}"
    return keys


def _digest(pieces: list[Piece], otherwise: str) -> str:
    for piece in pieces:
        values = np.nan_to_num(as_floats(load_piece(piece), piece.nodata))
        if values.min() < values.max():
            return f"{zlib.crc32(values.tobytes()):08x}"
    return otherwise


def _unchanged(scene: Scene) -> Gains:
    return Gains(np.ones(len(scene.bands)), np.zeros(len(scene.bands)))


def _changes(gains: Gains) -> bool:
    return bool((gains.gain != 1).any() or gains.offset.any())


def _in_light(scene: Scene, key: str, gains: Gains | None) -> Scene:
    """`gains` are for the scene's physical values."""
    if gains is None:
        return replace(scene, lights=scene.lights | {key: []})
    rounded = np.array(gains, np.float32)
    stored = declared(scene.bands).then(Gains(*rounded)).then(declared(scene.bands).inverse())
    return replace(
        with_gains(scene, stored),
        lights={key: rounded.tolist()},  # Any that its tiles had no longer hold.
        fingerprint=f"{scene.fingerprint} balanced {zlib.crc32(rounded.tobytes())}",
    )


def _solved(
    scenes: Sequence[Scene],
    overlaps: Sequence["Overlap"],
    known: Mapping[int, Gains],
    model: Model | None,
) -> tuple[dict[int, Gains], list[str]]:
    """Return the gains by the scenes' indices, and the names of those that set the light."""
    from hsiscale.scenes.combining.overlaps import measure_ties

    measured = zip(overlaps, measure_ties(scenes, overlaps), strict=True)
    ties = {(overlap.first, overlap.second): tie for overlap, tie in measured if tie}
    groups = scipy.cluster.hierarchy.DisjointSet(range(len(scenes)))
    for pair in ties:
        groups.merge(*pair)
    if apart := [one for one in overlaps if not groups.connected(one.first, one.second)]:
        pairs = (f"{scenes[one.first].name} and {scenes[one.second].name}" for one in apart)
        warn(
            f"{listed(pairs, 2)} were not balanced: the ground that they share is too small, "
            "plain, cloudy or changed, or their bands or pixels differ. Label ground in each."
        )
    gains: dict[int, Gains] = {}
    anchors = []
    for members in sorted(sorted(group) for group in groups.subsets() if len(group) > 1):
        place = {number: index for index, number in enumerate(members)}
        own = {(place[a], place[b]): tie for (a, b), tie in ties.items() if a in place}
        found, mean = _least_squares([scenes[number] for number in members], own)
        by_number = dict(zip(members, found, strict=True))
        anchor = _anchor(scenes, by_number, known, model)
        to_light = by_number[anchor].inverse().then(known.get(anchor) or _unchanged(scenes[anchor]))
        differing = [n for n in members if not _are_alike(by_number[n], by_number[anchor], mean)]
        gains |= {n: by_number[n].then(to_light) for n in differing}
        gains |= {n: known[anchor] for n in members if n not in differing and anchor in known}
        anchors += [scenes[anchor].name] if differing else []
    return gains, anchors


def _are_alike(gains: Gains, other: Gains, mean: np.ndarray) -> bool:
    """`mean` is a spectrum in the light that both lead to."""
    has_same_offset = np.abs(gains.offset - other.offset).mean() <= _SAME_LIGHT * abs(mean).mean()
    return bool(has_same_offset and np.abs(gains.gain / other.gain - 1).mean() <= _SAME_LIGHT)


def _least_squares(
    scenes: Sequence[Scene], ties: Mapping[tuple[int, int], "Tie"]
) -> tuple[list[Gains], np.ndarray]:
    """Return the gains that suit all the ties best, and the mean spectrum that they then give."""
    from hsiscale.scenes.combining.overlaps import USUAL_OFFSET

    first, second = np.array(list(ties)).T
    slopes, doubts, ratios, first_means, second_means = np.stack(list(ties.values()), axis=1)
    each = scipy.sparse.identity(len(scenes), format="csr")
    incidence = each[first] - each[second]
    solve = scipy.sparse.linalg.splu((incidence.T @ incidence + each[0].T @ each[0]).tocsc()).solve
    # The slopes' errors add up along a chain of lines, while no line's offset is large. So over
    # long distances the ratios of the means count for more.
    log_gains = solve(incidence.T @ np.log(ratios))
    misses = np.log(slopes) - incidence @ log_gains
    for band, weights in enumerate(USUAL_OFFSET**2 / (doubts.T + _LEAST_DOUBT)):
        weighted = incidence.T.multiply(weights).tocsr()
        normal = (weighted @ incidence + each).tocsc()
        log_gains[:, band] += scipy.sparse.linalg.spsolve(normal, weighted @ misses[:, band])

    ends, means = np.append(first, second), np.concatenate([first_means, second_means])

    def without(trend: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gains = np.exp(log_gains - trend @ (trend.T @ log_gains))
        offsets = solve(incidence.T @ (gains[second] * second_means - gains[first] * first_means))
        offsets -= trend @ (trend.T @ offsets)
        return gains, offsets, gains[ends] * means + offsets[ends]

    # Offsets make up for the gains' errors, so only the two together show a trend.
    before, after = (
        np.log(np.bincount(ends, np.abs(values).mean(axis=1)) / np.bincount(ends) + 1e-30)
        for values in (means, without(np.zeros((len(scenes), 0)))[2])
    )
    gains, offsets, balanced_means = without(_false_trend(scenes, after - before, before))
    return list(map(Gains, gains, offsets)), balanced_means.mean(axis=0)


def _false_trend(
    scenes: Sequence[Scene], log_gains: np.ndarray, log_brightness: np.ndarray
) -> np.ndarray:
    """Return orthonormal columns for a slope across the campaign that the gains must not have.

    Where each line is brighter on its side away from the sun, every overlap shows the same step,
    and the steps would add up. They then make the lines less alike as wholes, as no light does.
    """
    reference = scenes[0].grid
    grids = [scene.grid for scene in scenes]
    centres = np.array([on_other_grid(g.height / 2, g.width / 2, g, reference) for g in grids])
    columns, lengths, _ = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)
    columns = columns[:, lengths > 0.1 * lengths[0]]
    slope = columns.T @ log_gains
    unexplained = max(1 - slope @ slope / (len(scenes) * log_gains.var() or 1), 0)
    is_steady = unexplained < 0.5 and unexplained ** (max(len(scenes) - 3, 0) / 2) < _BY_CHANCE
    is_false = (columns.T @ (log_gains + log_brightness)) @ slope > slope @ slope / 2
    return columns if is_steady and is_false else columns[:, :0]


def _anchor(
    scenes: Sequence[Scene],
    gains: Mapping[int, Gains],
    known: Mapping[int, Gains],
    model: Model | None,
) -> int:
    """Return the scene that sets the light: one of the model's, or else the most like those.

    Without a model, it is the first of the most scenes that agree.
    """
    own_places = model.record.get("lights", {}) if model else ()
    trained_on = [n for n in gains if n in known] or [
        n for n in gains if _place(scenes[n]) in own_places
    ]
    if trained_on:
        return trained_on[0]
    if model and (nearest := _in_light_of(model, [scenes[n] for n in gains], [*gains.values()])):
        return list(gains)[nearest[0]]
    levels = np.log([one.gain.mean() for one in gains.values()]).round(6)
    _, kinds, counts = np.unique(levels, return_inverse=True, return_counts=True)
    return list(gains)[int(counts[kinds].argmax())]


def _in_light_of(model: Model, scenes: Sequence[Scene], gains: Sequence[Gains]) -> list[int]:
    """Return the scenes' indices by how near their lights bring all the ground to the labels."""
    if len(model.bands) != len(scenes[0].bands) or model.modes:
        return []
    step = len(scenes) // _SAMPLED_SCENES + 1
    samples = middle_spectra(scenes[::step], scenes[0].all_bands)
    balanced = [declared(scenes[n * step].bands).then(gains[n * step])(samples[n]) for n in samples]
    pooled = np.concatenate([np.zeros((0, 1, len(model.bands))), *balanced])
    pooled = pooled[np.isfinite(pooled[:, 0, model.used]).all(axis=1)]
    pooled = pooled[:: len(pooled) // _SAMPLED_PIXELS + 1]

    def distance(index: int) -> float:
        values = (
            gains[index].inverse().then(declared(model.bands).inverse())(pooled)[..., model.used]
        )
        found = np.sqrt(misfit(model.whitening, values))
        if prototypes := model.prototypes:
            points = among_labels(model.whitening, prototypes, values)
            found = np.median(to_nearest_label(prototypes, points))
        return float(
            f"{found * gains[index].gain.mean():.5g}"
        )  # A dim light shrinks all distances.

    return sorted(range(len(scenes)), key=distance) if len(pooled) else []
