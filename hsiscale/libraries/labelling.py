"""A library as labels: its spectra on a scene's bands, under the legend of any other labels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.fields import groups_apart
from hsiscale.labels.fractions import with_rest
from hsiscale.labels.quantities import (
    in_columns,
    legend_of_quantities,
    values_in_fields,
    with_quantities,
)
from hsiscale.labels.table import Labels, LibraryLabels, joined_groups
from hsiscale.legend import Legend
from hsiscale.libraries.reading import Library
from hsiscale.libraries.resampling import resampled
from hsiscale.libraries.spectra import Spectra
from hsiscale.options import LabelOptions
from hsiscale.scenes.scene import Scene

_LEAST_BANDS = 2


def with_library(
    labels: Labels, library: Library | None, scene: Scene, options: LabelOptions
) -> Labels:
    """Return the labels with any library beside them. Its classes join theirs by name."""
    if library is None:
        return labels
    has_class = np.array([value is not None for value in library.classes])
    _account_for(library, has_class, "class")
    spectra, kept = _on_bands(library, scene, options, has_class)
    classes = [value for value, is_kept in zip(library.classes, kept, strict=True) if is_kept]
    its_legend, codes = Legend.of_values(classes, library.name, library.names, library.colours)
    legend, (same, new_codes) = Legend.join([replace(labels.legend, numbered=True), its_legend])
    if len(labels) and len(legend) == len(labels.legend) + len(its_legend):
        unshared = (
            f"{library.name} shares no class with the labels: it has {listed(its_legend.names)}. "
            "If some are the same, give them the same names."
        )
        if labels.told_apart:
            raise LabelError(unshared)
        warn(unshared)
    spectra = spectra._replace(codes=np.array([new_codes[code] for code in codes.tolist()], "u2"))
    return with_rest(replace(labels.under(legend, same), library=spectra), library.name)


def with_measured_library(
    labels: Labels, library: Library | None, scene: Scene, options: LabelOptions
) -> Labels:
    """Return the labels with any library beside them, and the quantities in the order asked for."""
    assert labels.quantities is not None
    parts = [_traits_apart(part, options.field) for part in library.parts] if library else []
    stated = [values_in_fields(groups_apart(part.table, options)[0], options) for part in parts]
    found = [*labels.legend.names, *(name for legend, _ in stated for name in legend.names)]
    names = options.field or [*{name.casefold(): name for name in found}.values()]
    legend = legend_of_quantities(names, "--field")
    labels = with_quantities(labels, legend, in_columns(names, labels.legend, labels.quantities))
    if library is None:
        return labels
    quantities = np.concatenate([in_columns(names, *of_part) for of_part in stated])
    has_value = np.isfinite(quantities).any(axis=1)
    _account_for(library, has_value, "value")
    spectra, kept = _on_bands(replace(library, parts=parts), scene, options, has_value)
    return replace(labels, library=spectra._replace(quantities=quantities[kept]))


def _account_for(library: Library, is_labelled: np.ndarray, label: str) -> None:
    if not is_labelled.any():
        raise LabelError(f"No spectrum of {library.name} has a {label}. Check --field.")
    if lost := int((~is_labelled).sum()):
        warn(f"{library.name}: left out {counted(lost, 'spectrum', 'spectra')} with no {label}.")


def _traits_apart(spectra: Spectra, fields: Sequence[str]) -> Spectra:
    """Where a table names its bands, it cannot tell a trait's column from one of theirs."""
    wanted = {field.casefold() for field in fields}
    names = spectra.channel_names
    traits = {name: n for n, name in enumerate(names) if name.casefold() in wanted}
    if not traits:
        return spectra
    values = np.delete(spectra.values, list(traits.values()), axis=1)
    columns = {**spectra.columns, **{f: spectra.values[:, n].tolist() for f, n in traits.items()}}
    channels = [name for name in names if name not in traits]
    return replace(spectra, values=values, columns=columns, channel_names=channels)


def _on_bands(
    library: Library, scene: Scene, options: LabelOptions, is_labelled: np.ndarray
) -> tuple[LibraryLabels, np.ndarray]:
    """Return the spectra that can be used, as yet with no classes, and mark which those are."""
    if scene.steps > 1:
        raise LabelError(
            f"{scene.name} has {scene.steps} spectra for each pixel, and a library has one. "
            "Choose one date."
        )
    parts = _without_blanked_channels(library.parts)
    values = np.concatenate([resampled(part, scene.bands, scene.name) for part in parts])
    names = np.array([name for part in library.parts for name in part.names], object)
    files = np.array([part.file for part in library.parts for _ in range(len(part))], object)
    units = [_units_key(part) for part in library.parts]
    unit_groups = np.repeat([units.index(key) for key in units], list(map(len, library.parts)))
    numbers = [groups_apart(part.table, options)[1] for part in library.parts]
    groups = joined_groups(numbers, library.parts)
    kept = is_labelled & _cover_enough(values, library, scene, names)
    spectra = LibraryLabels(
        name=library.name,
        values=values[kept],
        codes=np.ones(kept.sum(), np.uint16),
        titles=files[kept] + " (" + names[kept] + ")",
        unit_groups=unit_groups[kept],
        paths=library.files,
        groups=None if groups is None else groups[kept],
    )
    return spectra, kept


def _without_blanked_channels(parts: Sequence[Spectra]) -> Iterator[Spectra]:
    """A channel that is exactly 0 in every spectrum was blanked, as for water vapour."""
    for part in parts:
        is_blank = (np.nan_to_num(part.values) == 0).all(axis=0)
        is_shade = is_blank.all()
        yield part if is_shade else replace(part, values=np.where(is_blank, np.nan, part.values))


def _units_key(spectra: Spectra) -> bytes | None:
    """Spectra are taken to share their units if they are reflectance, or share their channels."""
    if spectra.is_reflectance:
        return None
    return b"" if spectra.wavelengths is None else spectra.wavelengths.tobytes()


def _cover_enough(
    values: np.ndarray, library: Library, scene: Scene, names: np.ndarray
) -> np.ndarray:
    """Mark the spectra to keep. One that covers few bands would take the rest from them all."""
    good = [band.good for band in scene.bands]
    covered = np.isfinite(values[:, good])
    counts = covered.sum(axis=1)
    kept = 2 * counts > counts.max()
    if covered[kept].all(axis=0).sum() < min(_LEAST_BANDS, sum(good)) or not kept.any():
        raise LabelError(
            f"{library.name} and {scene.name} have too few wavelengths in common. "
            "`hsiscale info` shows those of each."
        )
    if not kept.all():
        lost = dict.fromkeys(name or "one with no name" for name in names[~kept])
        warn(
            f"{library.name}: left out {counted(int((~kept).sum()), 'spectrum', 'spectra')} that "
            f"cover few of the scene's bands: {listed(lost, 4)}."
        )
    return np.asarray(kept)
