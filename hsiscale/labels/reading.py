"""From files, frames and arrays to one table of labels. All labels are read through here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hsiscale.errors import LabelError, counted, listed, stop_unless_forced, warn
from hsiscale.labels import thinning
from hsiscale.labels.fields import first_named_field, with_class_fields
from hsiscale.labels.fractions import summed_shares
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.quantities import averaged_claims
from hsiscale.labels.rasters import labels_of_raster, open_raster
from hsiscale.labels.table import NO_FEATURE, Claims, Labels, join_labels
from hsiscale.labels.thinning import Sampling
from hsiscale.landcover import expected_shades
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import display_path, stem_of
from hsiscale.storage.versions import unchanged
from hsiscale.vectors.features import Features, matching_layers, no_such_layer
from hsiscale.vectors.reading import is_vector, read_layers, side_files

# A file's path, features, a raster, or labels that were read before and lie on their scene's grid.
LabelSource = str | Features | Scene | Labels


class LabelReading(NamedTuple):
    """How one kind of map reads its labels.

    Attributes:
        settle: Gives each pixel one label, from the rows of all the files and their name.
    """

    claims: Claims
    settle: Callable[[Labels, str, LabelOptions], Labels]

    def sampling(self, options: LabelOptions) -> Sampling:
        if self.claims is not Claims.PIXELS:
            return Sampling(thinning.MOST_SHARES, keeps_rare=False)
        return Sampling(thinning.MOST_LABELS, keeps_rare=not options.as_references)


def _one_class_to_a_pixel(labels: Labels, name: str, options: LabelOptions) -> Labels:
    """Return each pixel's first label, row by row. One that different classes claim is left out.

    References that are all points are kept as they are, even where they share a pixel.
    """
    account = labels.account
    if options.as_references and account.points == account.features and not account.rasters:
        return labels
    labels = labels[np.argsort(labels.keys(), kind="stable")]
    pixels = labels.keys()
    repeats = np.flatnonzero(pixels[1:] == pixels[:-1]) + 1  # On the pixel of the label before.
    if not len(repeats):
        return labels
    disagrees = labels.codes[repeats] != labels.codes[repeats - 1]
    contradicted_pixels = np.unique(pixels[repeats[disagrees]])
    kept = ~np.isin(pixels, contradicted_pixels)
    features = set() if labels.features is None else set(labels.features[~kept].tolist())
    account += LabelCounts(
        contradicted_pixels=len(contradicted_pixels),
        contradicted_features=len(features - {NO_FEATURE}),
    )
    kept[repeats] = False
    return replace(labels[kept], account=account)


WHOLE_PIXELS = LabelReading(Claims.PIXELS, settle=_one_class_to_a_pixel)
SHARES_OF_PIXELS = LabelReading(Claims.SHARES, settle=summed_shares)
MEASURED_VALUES = LabelReading(Claims.VALUES, settle=averaged_claims)


def read_labels(
    sources: Sequence[tuple[LabelSource, Places]],
    options: LabelOptions,
    reading: LabelReading = WHOLE_PIXELS,
) -> Labels:
    """Read each source onto the scenes at its places, and warn of all that is left out."""
    if not sources:
        return reading.settle(Labels.none(), "", options)
    name = listed(dict.fromkeys(_name_of(source) for source, _ in sources), most=2)
    sampling = reading.sampling(options)
    parts: list[Labels] = []
    for source, places in sources:
        for part in _parts_of(source, places, options, reading):
            parts.append(part)
            if sum(map(len, parts)) > sampling.limit:
                parts = [sampling.thinned(_joined(parts, name))]
    _check_layers_were_found(parts, options.layer, name)
    if not (options.field or options.layer or reading.claims is Claims.VALUES):
        _refuse_files_that_may_be_classes(parts, name)
    labels = sampling.thinned(_joined(parts, name))
    if not len(labels):
        raise LabelError(labels.account.why_no_labels(name))
    labels = reading.settle(labels, name, options)

    account = labels.account
    account.warn_of_omissions(name)
    if account.zero_unlabelled and 0 in labels.legend.codes:
        stop_unless_forced(
            "labels",
            f"{name}: 0 is a class in some files, but unlabelled in "
            f"{counted(account.zero_unlabelled, 'raster')} with no nodata value",
            "Name the value that is unlabelled with --labels-nodata",
        )
    notes = {**account.notes(), **labels.notes}
    if (found := sum(labels.found.values())) > sampling.limit:
        _warn_of_sample(name, found, len(labels), sampling)
        notes["sampled_from"] = found
    untold = LabelCounts(zero_unlabelled=account.zero_unlabelled)
    return replace(labels, account=untold, found={}, notes=notes)


def _name_of(source: LabelSource) -> str:
    if isinstance(source, Labels):
        return "the label array"
    return display_path(source) if isinstance(source, str) else source.name


def _parts_of(
    source: LabelSource, places: Places, options: LabelOptions, reading: LabelReading
) -> Iterator[Labels]:
    """Yield the labels of each of a source's layers."""
    arguments = places, options, reading.sampling(options), reading.claims
    if isinstance(source, Labels):
        [(top, _)] = places
        yield source.moved(top)
    elif isinstance(source, Scene) or (isinstance(source, str) and not is_vector(source)):
        raster = source if isinstance(source, Scene) else open_raster(source, options)
        with unchanged(raster.versions):
            labels = labels_of_raster(raster, *arguments)
        yield labels
    else:
        from hsiscale.labels.features import labels_of_features  # Shapely is slow to load.

        paths = (source, *side_files(source)) if isinstance(source, str) else ()
        for features in layers_of(source, options):
            labels = labels_of_features(features, *arguments)
            yield replace(labels, origins=(labels.origins[0]._replace(paths=paths),))


def layers_of(source: str | Features, options: LabelOptions) -> list[Features]:
    if isinstance(source, Features):
        return [source]
    layers = read_layers(source, options.layer)
    states_shares = any(first_named_field(layer, options.fraction_field) for layer in layers)
    return layers if states_shares else with_class_fields(layers, options)


def _joined(parts: Sequence[Labels], name: str) -> Labels:
    """Join the files. A sample's references may give a class by its code in the others' map."""

    def is_sample(part: Labels) -> bool:
        return bool(part.origins) and all(origin.drawn for origin in part.origins)

    others = [part for part in parts if not is_sample(part)]
    labels = join_labels(others or parts)
    _check_join([part.legend for part in others or parts], labels.legend, name)
    if len(others) in (0, len(parts)):
        return labels
    as_mapped = replace(labels, legend=replace(labels.legend, numbered=True))
    both = join_labels([as_mapped, *filter(is_sample, parts)])
    return replace(both, legend=replace(both.legend, numbered=labels.legend.numbered))


def _check_join(legends: Sequence[Legend], joint: Legend, name: str) -> None:
    """Refuse bare numbers beside text, and say which classes had to get another code."""
    texts = [text for legend in legends if not legend.numbered for text in legend.names]
    numbered = [entry for legend in legends if legend.numbered for entry in legend]
    has_bare_numbers = any(entry.name == str(entry.code) for entry in numbered)
    if has_bare_numbers and not all(map(str.isdecimal, texts)):
        raise LabelError(f"{name} mix numeric and text classes. Use one kind in all the files.")
    names = joint.names_by_code
    if renumbered := [
        f"{entry.name} was {entry.code}"
        for entry in numbered
        if entry.name.casefold() not in (str(entry.code), names.get(entry.code, "").casefold())
    ]:
        warn(
            f"{name} number their classes differently, and are merged by name: "
            f"{listed(dict.fromkeys(renumbered))}. If it is the names that differ, make them agree."
        )


def _warn_of_sample(name: str, found: int, kept: int, sampling: Sampling) -> None:
    if sampling.keeps_rare:
        manner = "It keeps more of the rare classes, which count for more in any accuracy from it."
    else:
        manner = "It is even, so accuracies are estimates and a rare class may be missing."
    warn(
        f"{name}: {found:,} labelled pixels are past the limit of {sampling.limit:,}, "
        f"so a sample of {kept:,} is used. {manner}"
    )


def _refuse_files_that_may_be_classes(parts: Sequence[Labels], name: str) -> None:
    """Stop if files that are called like kinds of land cover each hold several unnamed classes."""
    kinds = {expected_shades(stem_of(origin.file)) for part in parts for origin in part.origins}
    are_numbered = all(part.account.features and not part.legend.named for part in parts)
    if len(kinds - {()}) > 1 and are_numbered and any(len(part.legend) > 1 for part in parts):
        raise LabelError(
            f"The classes in {name} could be the files' names, or the numbers in them. "
            "Add --field layer if each file is one class, or else name the field with --field."
        )


def _check_layers_were_found(parts: Sequence[Labels], wanted: Sequence[str], name: str) -> None:
    """Refuse a name that fits no layer of any file, since a class could be missing for a typo."""
    origins = (origin for part in parts for origin in part.origins)
    layers = list(dict.fromkeys(layer for origin in origins for layer in origin.file_layers))
    for pattern in wanted:
        if layers and not matching_layers(layers, pattern):
            raise no_such_layer(name, layers, pattern)
