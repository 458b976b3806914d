"""Several label sources as one `Labels`, with one legend and one class to a pixel."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted, listed, stop_unless_forced, warn
from hsiscale.labels import thinning
from hsiscale.labels.agreement import in_agreement
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import NO_FEATURE, Labels
from hsiscale.labels.samples import with_common_classes
from hsiscale.labels.source import ClassValue, Source
from hsiscale.legend import Legend, check_codes


def merge_sources(
    sources: Sequence[Source], name: str, each_point: bool, keep_rare: bool = True
) -> Labels:
    """Return the sources' labels, and warn of all that was left out.

    `name` is what messages call the files. With `each_point`, labels that are all points are kept
    as they are, even where they share a pixel. `keep_rare` is for a sample of very many labels.
    """
    thinned = thinning.thin_sources(sources, keep_rare)
    labels = _all_labels(in_agreement(with_common_classes(thinned), name), name)
    account = sum((source.account for source in sources), LabelCounts())
    if not len(labels):
        raise LabelError(account.why_no_labels(name))
    only_points = (
        all(source.has_features for source in sources) and account.points == account.features
    )
    if not (each_point and only_points):
        labels, contradictions = _one_label_to_a_pixel(labels)
        account += contradictions
    account.warn_of_omissions(name)
    if account.zero_unlabelled and 0 in labels.legend.codes:
        stop_unless_forced(
            "labels",
            f"{name}: 0 is a class in some files, but unlabelled in "
            f"{counted(account.zero_unlabelled, 'raster')} with no nodata value",
            "Name the value that is unlabelled with --labels-nodata",
        )
    notes = account.notes()
    found = sum(sum(source.found.values()) for source in sources)
    if found > thinning.MOST_LABELS:
        _warn_of_sample(name, found=found, kept=len(labels), keep_rare=keep_rare)
        notes["sampled_from"] = found
    return replace(labels, notes=notes)


def _warn_of_sample(name: str, found: int, kept: int, keep_rare: bool) -> None:
    if keep_rare:
        manner = "It keeps more of the rare classes, which count for more in any accuracy from it."
    else:
        manner = "It is even, so accuracies are estimates and a rare class may be missing."
    warn(
        f"{name}: {found:,} labelled pixels are past the limit of {thinning.MOST_LABELS:,}, "
        f"so a sample of {kept:,} is used. {manner}"
    )


def _all_labels(sources: Sequence[Source], name: str) -> Labels:
    """Return every source's pixels in turn, under one legend."""
    code_of = _class_codes(sources, name)
    textual = any(isinstance(value, str) for value in code_of)
    if textual:
        names = {code: str(value) for value, code in code_of.items()}
    else:
        names = _by_code((source.names for source in sources), code_of)
    colours = _by_code((source.colours for source in sources), code_of)
    labels = Labels(
        legend=Legend.of(code_of.values(), names, colours),
        rows=_concatenate([source.rows for source in sources]),
        cols=_concatenate([source.cols for source in sources]),
        codes=_concatenate([_pixel_codes(source, code_of) for source in sources]),
        features=_feature_numbers(sources),
        textual=textual,
        origins=tuple(source.origin for source in sources),
    )
    dropped = [replace(source, **source.mixed._asdict()) for source in sources if source.mixed]
    if not dropped:
        return labels
    mixed = Labels(
        legend=labels.legend,
        rows=_concatenate([source.rows for source in dropped]),
        cols=_concatenate([source.cols for source in dropped]),
        codes=_concatenate([_pixel_codes(source, code_of) for source in dropped]),
    )
    return replace(labels, mixed=mixed)


def _class_codes(sources: Sequence[Source], name: str) -> dict[ClassValue, int]:
    """Give each class a code: integers keep their own, and texts count from 1 in sorted order."""
    values = {value for source in sources for value in source.values if value is not None}
    texts = sorted(value for value in values if isinstance(value, str))
    numbers = [value for value in values if not isinstance(value, str)]
    if texts and numbers:
        raise LabelError(f"{name} mix numeric and text classes. Use one kind in all the files.")
    if numbers:
        check_codes(numbers, name)
        return {number: int(number) for number in numbers}
    codes = range(1, len(texts) + 1)
    check_codes(codes, name)
    _warn_of_letter_case(texts, name)
    return dict(zip(texts, codes, strict=True))


def _warn_of_letter_case(texts: Sequence[str], name: str) -> None:
    spellings = Counter(text.casefold() for text in texts)
    if alike := [text for text in texts if spellings[text.casefold()] > 1]:
        warn(f"{name}: {listed(alike)} differ only in letter case, and are separate classes.")


def _by_code(
    tables: Iterable[Mapping[ClassValue, str]], code_of: Mapping[ClassValue, int]
) -> dict[int, str]:
    """Merge the sources' names, or their colours. Where they differ, the last source wins."""
    return {
        code_of[value]: text
        for table in tables
        for value, text in table.items()
        if value in code_of
    }


def _pixel_codes(source: Source, code_of: Mapping[ClassValue, int]) -> np.ndarray:
    # A feature with no class owns no pixel, so its 0 is never looked up.
    owner_codes = np.array([code_of.get(value, 0) for value in source.values], np.uint16)
    return owner_codes[source.owners]


def _feature_numbers(sources: Sequence[Source]) -> np.ndarray | None:
    """Number each pixel's feature, counting on from file to file. None if all are rasters."""
    if not any(source.has_features for source in sources):
        return None
    numbers = []
    earlier_features = 0
    for source in sources:
        if source.has_features:
            numbers.append(source.owners + np.int32(earlier_features))
            earlier_features += len(source.values)
        else:
            numbers.append(np.full(len(source.owners), NO_FEATURE, np.int32))
    return _concatenate(numbers)


def _concatenate(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate, without copying a lone array, which can be large."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _one_label_to_a_pixel(labels: Labels) -> tuple[Labels, LabelCounts]:
    """Return each pixel's first label, row by row, and an account of the contradictions.

    A pixel that different classes claim teaches nothing, and is left out.
    """
    pixels = labels.keys()
    order = np.argsort(pixels, kind="stable")
    labels = labels[order]
    pixels = pixels[order]
    # The labels that lie on the same pixel as the label before them.
    repeats = np.flatnonzero(pixels[1:] == pixels[:-1]) + 1
    if not len(repeats):
        return labels, LabelCounts()
    disagrees = labels.codes[repeats] != labels.codes[repeats - 1]
    contradicted_pixels = np.unique(pixels[repeats[disagrees]])
    contradicted = np.isin(pixels, contradicted_pixels)
    features = set() if labels.features is None else set(labels.features[contradicted].tolist())
    account = LabelCounts(
        contradicted_pixels=len(contradicted_pixels),
        contradicted_features=len(features - {NO_FEATURE}),
    )
    kept = ~contradicted
    kept[repeats] = False
    return labels[kept], account
