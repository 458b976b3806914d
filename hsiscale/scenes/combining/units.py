"""Tiles and training scenes in the units of the first, or else a stop."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hsiscale.bands import date_count
from hsiscale.engine.scheduling import stream_results
from hsiscale.errors import listed, stop_unless_forced, warn
from hsiscale.grid import Window
from hsiscale.model.trained import Whitening
from hsiscale.scenes.gains import Conversion, Gains, declared
from hsiscale.scenes.pieces import load_piece
from hsiscale.scenes.reader import Piece, Reader
from hsiscale.scenes.scene import Scene
from hsiscale.scenes.shifts import find_shift, is_reversed, misfit
from hsiscale.scenes.spectra import empty_bands, spectra_job

_FEW_BANDS = 0.1  # As a share.
_SIDE = 96  # Of the square that stands for each scene.
_SPECTRA = 300
_LEAST_SPECTRA = 20
_BROAD_BANDS = 12  # So few that one small scene can give their correlations.
_REFLECTANCE_STEPS = 10_000
_MOST_RATIO = 40  # Between the brightness of two covers, such as water and snow.
# Real plots under other light differ by an offset of up to a sixth of their values, or by a scale
# that explains nearly this much of their misfit.
_HAZE = 0.2
_LEAST_GAIN = 5
_SAME_SCALING = 1e-6  # As a share of the scale or offset.


def in_one_unit(members: Sequence[Scene]) -> list[Scene]:
    """Convert what is certain: declared scales, and a factor of 10,000. The bands must match."""
    first = members[0]
    spectrum = [
        index
        for index, band in enumerate(first.bands)
        if band.role == "spectrum" and all(one.bands[index].good for one in members)
    ]
    samples = middle_spectra(members, spectrum) if spectrum else {}
    # The first scene that has data sets the brightness, and the very first one the scaling.
    usual = next(
        (_brightness(_convert(samples[n], members[n], first, spectrum)) for n in samples), 0
    )
    converted, rescaled = [], []
    for number, member in enumerate(members):
        factor = 1.0
        if number in samples:
            source, factor = _likeliest_units(samples[number], member, first, spectrum, usual)
            samples[number] = _convert(samples[number], source, first, spectrum, factor)
            member = source
            member = _without_empty_bands(member, samples[number], spectrum)
        converted.append(_in_units_of(first, member, spectrum, factor))
        rescaled += [member.name] if converted[-1].reader is not member.reader else []
    if rescaled:
        warn(f"The values of {listed(rescaled, 3)} were brought to the units of {first.name}.")
    _require_no_shift(samples, [member.name for member in members])
    return converted


def middle_spectra(members: Sequence[Scene], bands: Sequence[int]) -> dict[int, np.ndarray]:
    """Return (pixels, steps, bands) from the middle of each scene that has enough data there."""
    jobs = []
    for member in members:
        whole = member.data_windows[0]
        top, left = (whole.top + whole.bottom - _SIDE) // 2, (whole.left + whole.right - _SIDE) // 2
        middle = Window(0, _SIDE, 0, _SIDE).moved(top, left) & whole
        jobs.append(spectra_job(replace(member, blanks_fill=True), middle, bands, _SPECTRA))
    samples = {}
    for number, spectra in enumerate(stream_results(jobs)):
        if len(spectra) >= _LEAST_SPECTRA:
            samples[number] = spectra
    return samples


def _without_empty_bands(scene: Scene, sample: np.ndarray, bands: Sequence[int]) -> Scene:
    """Flag a few as bad, or this whole tile would lack a band that the others have."""
    empty = empty_bands(sample, bands)
    if not 0 < len(empty) <= _FEW_BANDS * len(bands) or date_count(scene.bands) > 1:
        return scene
    flagged = (
        replace(band, good=band.good and n not in empty) for n, band in enumerate(scene.bands)
    )
    return replace(scene, bands=tuple(flagged))


def _conversion(source: Scene, target: Scene, factor: float | np.ndarray) -> Gains:
    """From the source's stored values to the target's, whose physical ones are `factor` larger."""
    scale, offset = declared(source.bands)
    return Gains(factor * scale, factor * offset).then(declared(target.bands).inverse())


def _convert(
    sample: np.ndarray, source: Scene, target: Scene, bands: Sequence[int], factor: float = 1.0
) -> np.ndarray:
    return _conversion(source, target, factor).of_bands(bands)(sample)


def _brightness(sample: np.ndarray) -> float:
    values = np.abs(sample[np.isfinite(sample)])
    return max(float(np.quantile(values, 0.9)), math.ulp(0))


def _likeliest_units(
    sample: np.ndarray, member: Scene, first: Scene, bands: Sequence[int], usual: float
) -> tuple[Scene, float]:
    """Return the scene with the scaling that it seems to have, and a factor that it still needs."""
    scale, offset = declared(member.bands).of_bands(bands)
    choices = [(member, factor) for factor in (1, _REFLECTANCE_STEPS, 1 / _REFLECTANCE_STEPS)]
    declares_nothing = (scale == 1).all() and not offset.any()
    if declares_nothing:  # It may have lost the scale that the first declares.
        choices.insert(1, (replace(member, bands=first.bands), 1))
    ratios = [
        _brightness(_convert(sample, reading, first, bands, f)) / usual for reading, f in choices
    ]
    distances = np.abs(np.log(ratios)).round(6)
    best = int(distances.argmin())
    if distances[best] > math.log(_MOST_RATIO):
        stop_unless_forced(
            "units",
            f"The values in {member.name} are about {ratios[0]:.3g} times those in {first.name}",
            "Give both in the same units, or declare their scales",
        )
        return choices[0]
    return choices[best]


def _in_units_of(first: Scene, member: Scene, spectrum: Sequence[int], factor: float) -> Scene:
    factors = np.where(np.isin(member.all_bands, spectrum), factor, 1)
    gain, offset = gains = _conversion(member, first, factors)
    if np.allclose(gain, 1, rtol=_SAME_SCALING) and np.allclose(offset, 0, atol=_SAME_SCALING):
        return member
    pairs = zip(member.bands, first.bands, strict=True)
    bands = tuple(replace(stored, scale=band.scale, offset=band.offset) for stored, band in pairs)
    return replace(with_gains(member, gains), bands=bands)


def with_gains(scene: Scene, gains: Gains) -> Scene:
    """Return the scene as float32, with these applied to its stored values."""
    reader = _Converted(scene, gains)
    return replace(scene, dtype=np.dtype(np.float32), nodata=math.nan, reader=reader)


class _Converted(Reader):
    """Its pieces come with their conversion yet to do, so that a model can fold that in."""

    def __init__(self, scene: Scene, gains: Gains) -> None:
        self.scene, self.gains = scene, gains
        source = scene.reader
        self.mapped, self.lazy = source.mapped, source.lazy
        self.tiled, self.planar = source.tiled, source.planar

    def __call__(self, window: Window, bands: Sequence[int]) -> np.ndarray:
        return load_piece(self.piece(window, bands))

    def piece(self, window: Window, bands: Sequence[int]) -> Piece:
        piece, gains = self.scene.piece(window, bands), self.gains.of_bands(bands, self.scene.steps)
        gains = piece.conversion.gains.then(gains) if piece.conversion else gains
        conversion = Conversion(gains, self.scene.fill_in(bands))
        if not self.lazy:
            return piece._replace(conversion=conversion)
        spectra: Any = piece.source
        convert = partial(conversion, nodata=piece.nodata)
        return Piece(
            spectra.rechunk({0: -1}).map_blocks(convert, meta=np.zeros((0, 0, 0), "f4")), math.nan
        )


def _require_no_shift(samples: dict[int, np.ndarray], names: Sequence[str]) -> None:
    """Compare each scene with the half of them all that is less like it in its darkest values."""
    if len(samples) < 2:
        return
    has_data = np.isfinite(np.concatenate(list(samples.values()))).mean(axis=(0, 1)) > 0.5
    bands = np.flatnonzero(has_data)
    # Each broad band is a run of the scene's, and they are the same runs from either end.
    width = max(len(bands) // _BROAD_BANDS, 1)
    starts = np.unique(np.linspace(0, len(bands) - width, _BROAD_BANDS).round().astype(int))
    parts = [bands[start : start + width] for start in starts]
    broad = {}
    for number, sample in samples.items():
        sample = sample[np.isfinite(sample[..., has_data]).all(axis=(1, 2))]
        if len(sample) >= _LEAST_SPECTRA and has_data.any():
            broad[number] = np.stack([sample[..., part].mean(axis=-1) for part in parts], axis=-1)
    order = sorted(broad, key=lambda number: np.quantile(broad[number], 0.1))
    halves = order[: len(order) // 2], order[len(order) // 2 :]
    for half, others in (halves, halves[::-1]) if len(order) > 1 else ():
        statistics = _statistics(np.concatenate([broad[number] for number in others]))
        for number in half:
            if difference := _difference(statistics, broad[number]):
                stop_unless_forced(
                    "units",
                    f"The values in {names[number]} seem to be {difference}, beside those in "
                    f"{listed((names[other] for other in others), 2)}",
                    "Undo that, declare the scale and offset in each file, or map them separately",
                )
                return


def _difference(others: Whitening, sample: np.ndarray) -> str | None:
    """Say how a scene's values differ from the others', if ground and light cannot explain it."""
    before = misfit(others, sample)
    if shift := find_shift(others, sample):
        is_large_offset = (
            shift.scale == 1 and abs(shift.offset) > _HAZE * np.abs(others.mean).mean()
        )
        if is_large_offset or before > _LEAST_GAIN * misfit(others, shift.undone(sample)):
            return shift.describe()
    return "in the reverse order of bands" if is_reversed(others, sample) else None


def _statistics(sample: np.ndarray) -> Whitening:
    mean = sample.mean(axis=0)
    centred = (sample - mean).reshape(-1, mean.shape[1])
    spread = np.maximum(centred.std(axis=0), np.finfo(np.float32).tiny)
    standard = centred / spread
    return Whitening(mean, spread, np.eye(len(spread)), standard.T @ standard / len(standard))
