"""Band statistics from a bounded sample of blocks, and which bands are worth using."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from hsiscale.bands import format_band_numbers, source_file
from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import SceneError, SettingsError, listed, warn
from hsiscale.grid import Window
from hsiscale.labels.neighbourhoods import BLOCK_SIDE
from hsiscale.labels.table import Labels
from hsiscale.labels.thinning import draws_at
from hsiscale.scenes.nodata import as_floats
from hsiscale.scenes.pieces import load_pieces, reading_job
from hsiscale.scenes.reader import Piece
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.spectra import spectra_in
from hsiscale.training.data.gaps import dates_of_values, learn_gaps, seldom_present
from hsiscale.training.policy import POLICY

_BLOCKS_A_JOB = 4
_USUAL_BANDS = 200  # The cost of a pixel grows with the square of the bands.
_MOST_ROW_STEP = 8
_COSTLY_BAND = 0.1  # A band that alone takes this share of the pixels out of the map is named.
# Sums in float32 move the eigenvalues of a correlation matrix by up to about a millionth.
_LEAST_EIGENVALUE = 2e-5


@dataclass(frozen=True)
class Statistics:
    """Sums over a sample of the scene. Covariances pool the steps of further modes.

    Attributes:
        count: The pixels that have all the bands. The sums that follow are over these.
        mean: (steps, bands)
        scatter: (bands, bands), about the mean.
        pairs: How many pairs of those pixels are neighbours.
        differences: (bands, bands), the scatter of the differences within the pairs.
        seen: The pixels that have any band.
        present: (bands,), how many of those have each.
        spectra: (pixels, steps × bands), some of the pixels themselves.
    """

    count: int
    mean: np.ndarray
    scatter: np.ndarray
    pairs: int
    differences: np.ndarray
    seen: int
    present: np.ndarray
    spectra: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.mean)

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / (self.count * self.steps)

    @property
    def noise(self) -> np.ndarray:
        """The noise's covariance, taking neighbours to differ by noise alone."""
        return self.differences / (2 * max(self.pairs, 1) * self.steps)

    @property
    def needs_float64(self) -> bool:
        """Whether float32 overflowed, or may have lost the weakest component in its rounding."""
        for sums in (self.scatter, self.differences):
            spread = np.sqrt(np.diag(sums))
            if not (np.isfinite(sums).all() and spread.all()):
                return True
            if np.linalg.eigvalsh(sums / np.outer(spread, spread)).min() < _LEAST_EIGENVALUE:
                return True
        return False

    def of_spectra(self, spectra: np.ndarray) -> "Statistics":
        """Return those of spectra with no neighbours. A trace of these keeps every band varying."""
        mean = spectra.mean(axis=0, keepdims=True, dtype=float)
        trace = _LEAST_EIGENVALUE**2 * len(spectra) * np.diag(np.diag(self.covariance))
        scatter = (spectra - mean).T @ (spectra - mean) + trace
        return replace(self, count=len(spectra), mean=mean, scatter=scatter, pairs=0)


def pooled(blocks: Iterable[Statistics]) -> Statistics:
    """Return the statistics of all the blocks. Only one's matrices are needed at a time."""
    scatter = differences = cast(np.ndarray, 0.0)
    light = []
    for block in blocks:
        scatter += block.scatter  # The first makes a copy.
        differences += block.differences
        light.append(replace(block, scatter=scatter, differences=differences))
    counts = np.array([block.count for block in light])
    means = np.array([block.mean for block in light])
    mean = np.tensordot(counts / max(counts.sum(), 1), means, 1)
    shifts = ((means - mean) * np.sqrt(counts)[:, None, None]).reshape(-1, mean.shape[1])
    return Statistics(
        count=int(counts.sum()),
        mean=mean,
        scatter=scatter + shifts.T @ shifts,
        pairs=sum(block.pairs for block in light),
        differences=differences,
        seen=sum(block.seen for block in light),
        present=np.sum([block.present for block in light], axis=0),
        spectra=np.concatenate([block.spectra for block in light]),
    )


# What was measured of one scene's blocks, by the bands and the type of the sums.
KeptBlocks = dict[tuple[tuple[int, ...], type], dict[Window, Statistics]]


class UsableBands(NamedTuple):
    """The indices of the bands to use. `scene` fills the gaps in them, if it has several dates."""

    scene: Scene
    bands: tuple[int, ...]
    statistics: Statistics


def usable_bands(
    scene: Scene, labels: Labels, wanted: Sequence[int] | None, kept: KeptBlocks | None = None
) -> UsableBands:
    """Choose the bands, and measure them.

    They are the band numbers `wanted`, or else the good bands, less any that are constant or mostly
    nodata. Dropping a band brings back pixels that lacked it, so the rest are measured again.
    `kept` saves measuring a block that an earlier call on this scene did.
    """
    bands = _candidate_bands(scene, wanted)
    if library := labels.library:
        uncovered = np.isnan(library.values[:, bands]).any(axis=0)
        bands = _without(scene, bands, uncovered, f"not covered by {library.name}")
    windows = _sample_blocks(scene, labels)
    while len(bands):
        filling = scene
        if (dates := dates_of_values(scene, bands.tolist())) is not None:
            spectra = spectra_in(scene, windows, bands.tolist(), POLICY.survey_pixels)
            if (seldom := seldom_present(spectra, dates)).any():
                bands = _without(scene, bands, seldom, "nodata in most pixels")
                continue
            filling = replace(scene, gaps=learn_gaps(spectra, dates))
        statistics = _measure(filling, windows, bands.tolist(), np.float32, kept)
        mostly_nodata = statistics.present < statistics.seen / 2
        if mostly_nodata.any():
            bands = _without(scene, bands, mostly_nodata, "nodata in most pixels")
            continue
        if not statistics.count:
            break
        if statistics.needs_float64:
            statistics = _measure(filling, windows, bands.tolist(), np.float64, kept)
        size = np.abs(statistics.mean).max(axis=0)
        constant = np.diag(statistics.covariance) <= (np.finfo(np.float32).eps * size) ** 2
        if constant.any():
            bands = _without(scene, bands, constant, "constant")
            continue
        _warn_of_costly_bands(filling, bands, statistics)
        return UsableBands(filling, tuple(bands.tolist()), statistics)
    raise SceneError(
        f"{scene.name} has no usable data round the labels: its pixels are nodata, or its bands "
        "are bad or constant. Check --nodata, --mask and --bands."
    )


def _candidate_bands(scene: Scene, wanted: Sequence[int] | None) -> np.ndarray:
    if not wanted:
        bad = np.array([not band.good for band in scene.bands])
        bands = _without(scene, np.array(scene.all_bands), bad, "flagged as bad")
        quality = [index for index in bands.tolist() if scene.bands[index].role == "quality"]
        if scene.picked or not quality:
            return bands
        names = (scene.bands[index].name or source_file(scene.bands[index]) for index in quality)
        warn(
            f"{scene.name}: left out the layers that only describe the pixels: "
            f"{listed(dict.fromkeys(names), 4)}. To train on them too, add --bands "
            f"{format_band_numbers(bands.tolist())}."
        )
        return bands[~np.isin(bands, quality)]
    if max(wanted) > len(scene.bands):
        raise SettingsError(
            f"--bands asks for band {max(wanted)}, and {scene.name} has {len(scene.bands)} bands."
        )
    return np.array(wanted) - 1


def _without(scene: Scene, bands: np.ndarray, useless: np.ndarray, reason: str) -> np.ndarray:
    if useless.any():
        numbers = format_band_numbers(bands[useless].tolist())
        warn(f"{scene.name}: left out the bands that are {reason}: {numbers}.")
    return bands[~useless]


def _warn_of_costly_bands(scene: Scene, bands: np.ndarray, statistics: Statistics) -> None:
    costly = statistics.present < (1 - _COSTLY_BAND) * statistics.present.max()
    lost = 1 - statistics.count / statistics.seen
    if costly.any():
        warn(
            f"{scene.name} has nodata in {describe_bands(bands[costly].tolist())} where its other "
            f"bands have data, which leaves about {lost:.0%} of the scene out of the map. To map "
            f"that part too, add --bands {format_band_numbers(bands[~costly].tolist())}."
        )
    elif lost > 2 * _COSTLY_BAND:
        remedy = "If they are dates, name each file by its date, and the gaps will be filled."
        warn(
            f"About {lost:.0%} of {scene.name} lacks some of its bands, and is left out of the "
            f"map. {'Leave out the emptiest dates.' if scene.gaps else remedy}"
        )


def describe_bands(indices: Sequence[int]) -> str:
    """Return such as "band 6" or "bands 6-8"."""
    return f"{'band' if len(indices) == 1 else 'bands'} {format_band_numbers(indices)}"


def _sample_blocks(scene: Scene, labels: Labels) -> list[Window]:
    """Return blocks with labels, and others spread over the scene; or all of a small scene's."""
    rng = np.random.default_rng(0)
    one_label_a_block = np.unique(labels.keys(BLOCK_SIDE), return_index=True)[1]
    blocks_down, blocks_across = labels[one_label_a_block].places.T // BLOCK_SIDE
    # Each block has its own draw, so that a further label changes few of those that are chosen.
    chosen = np.argsort(draws_at(blocks_down, blocks_across))[: POLICY.sampled_blocks]
    places = (BLOCK_SIDE * np.column_stack([blocks_down, blocks_across])[chosen]).tolist()

    sizes = np.array([window.size for window in scene.data_windows], float)
    if sizes.sum() <= 2 * POLICY.sampled_blocks * BLOCK_SIDE**2:
        places += [(cell.top, cell.left) for cell in scene.cells(BLOCK_SIDE, BLOCK_SIDE)]
    else:
        for index in rng.choice(len(sizes), POLICY.sampled_blocks, p=sizes / sizes.sum()):
            top, bottom, left, right = scene.data_windows[index]
            places.append((int(rng.integers(top, bottom)), int(rng.integers(left, right))))

    corners = {(row - row % BLOCK_SIDE, col - col % BLOCK_SIDE) for row, col in places}
    blocks = (Window(0, BLOCK_SIDE, 0, BLOCK_SIDE).moved(*corner) for corner in sorted(corners))
    return [window for block in blocks if (window := scene.clip(block))]


def _measure(
    scene: Scene,
    windows: Sequence[Window],
    bands: Sequence[int],
    dtype: type,
    kept: KeptBlocks | None,
) -> Statistics:
    # How gaps are filled depends on all the blocks.
    known = {} if kept is None or scene.gaps else kept.setdefault((tuple(bands), dtype), {})
    for window in known.keys() - set(windows):
        del known[window]
    new = [window for window in windows if window not in known]
    groups = [new[first : first + _BLOCKS_A_JOB] for first in range(0, len(new), _BLOCKS_A_JOB)]
    how = scene.steps, dtype, _row_step(scene)
    jobs = (
        reading_job(_measure_pieces, [scene.piece(w, bands) for w in group], *how)
        for group in groups
    )
    with closing(stream_results(jobs)) as results:
        measured = chain.from_iterable(results)

        def block(window: Window) -> Statistics:
            found = known.get(window) or next(measured)
            if kept is not None:
                known[window] = found
            return found

        return pooled(map(block, windows))


def _row_step(scene: Scene) -> int:
    """Return n, where every nth row of a block is enough. It grows with what all would cost."""
    pixels = sum(window.size for window in scene.data_windows)
    cost = pixels * (len(scene.bands) / _USUAL_BANDS) ** 2 / POLICY.measured_pixels
    return int(np.clip(cost, 1, _MOST_ROW_STEP))


def _measure_pieces(pieces: list[Piece], steps: int, dtype: type, step: int) -> list[Statistics]:
    blocks = {}
    for position, pixels, nodata in load_pieces(pieces):
        block = _measure_block(pixels, nodata, steps, dtype, step)
        if step > 1 and 2 * block.seen * step < pixels[0].size:  # Thin data could slip between.
            block = _measure_block(pixels, nodata, steps, dtype, 1)
        blocks[position] = block
    # In the pieces' own order, since the order of reading depends on the file.
    return [blocks[position] for position in sorted(blocks)]


def _where(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return `values[chosen]`, with no copy if all are chosen."""
    return values.reshape(-1, values.shape[2]) if chosen.all() else values[chosen]


@np.errstate(over="ignore", invalid="ignore")
def _measure_block(
    pixels: np.ndarray, nodata: float | None, steps: int, dtype: type, row_step: int
) -> Statistics:
    """Measure every so many rows of (bands, y, x), and their differences from the next rows."""

    def rows_from(first: int) -> np.ndarray:
        rows = as_floats(pixels[:, first::row_step], nodata)
        return np.ascontiguousarray(rows.transpose(1, 2, 0), dtype)

    bands = len(pixels) // steps
    values = rows_from(0)
    below = rows_from(1) if row_step > 1 else values[1:]
    finite = np.isfinite(values)
    valid = finite.all(axis=2)
    spectra = _where(values, valid)
    mean = spectra.sum(axis=0, dtype=float) / max(len(spectra), 1)
    centred = (spectra - mean.astype(dtype)).reshape(-1, bands)
    has_pair = valid[: len(below)] & np.isfinite(below).all(axis=2)
    down = _where(below - values[: len(below)], has_pair).reshape(-1, bands)
    across = _where(np.diff(values, axis=1), valid[:, 1:] & valid[:, :-1]).reshape(-1, bands)
    present = len(spectra) + finite[~valid].sum(axis=0)
    # One less than a row's length, so that the pixels that are kept lie on a diagonal.
    stride = BLOCK_SIDE // row_step - 1 if len(spectra) > BLOCK_SIDE else 1
    return Statistics(
        count=len(spectra),
        mean=mean.reshape(steps, bands),
        scatter=(centred.T @ centred).astype(float),
        pairs=(len(down) + len(across)) // steps,
        differences=(down.T @ down + across.T @ across).astype(float),
        seen=len(spectra) + int(finite[~valid].any(axis=1).sum()),
        present=present.reshape(steps, bands).min(axis=0),
        spectra=spectra[::stride].astype(float),
    )
