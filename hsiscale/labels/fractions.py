"""Labels as each class's share of a pixel. The rest of the package reads those through here.

Each file claims shares of pixels for its classes: a polygon what it covers, a point all of its
pixel, and a measurement what it says. A pixel is a label once the claims cover nearly all of it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hsiscale.errors import LabelError, counted, listed, warn
from hsiscale.labels.classes import with_classes
from hsiscale.labels.layer_classes import with_class_fields
from hsiscale.labels.omissions import LabelCounts
from hsiscale.labels.pixels import Labels, Pixels
from hsiscale.labels.reading import places_for
from hsiscale.labels.shares import OTHER, Claimant, Shares, warn_of_rest
from hsiscale.labels.sources.feature_shares import claimant_of_features, has_fraction_fields
from hsiscale.labels.sources.raster_shares import claimant_of_raster
from hsiscale.labels.sources.rasters import open_raster
from hsiscale.labels.thinning import draws_of_squares
from hsiscale.legend import Legend
from hsiscale.options import LabelOptions
from hsiscale.scenes.combining.canvas import Places
from hsiscale.scenes.scene import Scene
from hsiscale.storage.paths import Paths, display_path, expand
from hsiscale.storage.versions import unchanged
from hsiscale.vectors.reading import is_vector, read_layers, side_files

_USUAL_COVER = 0.9
_MOST_CLAIMS = 2_000_000  # Beyond these, squares of pixels are sampled.
_ROUNDING = 1e-4


def read_fractions(
    paths: Paths, places: Places, options: LabelOptions, scenes: Sequence[Scene] = ()
) -> Labels:
    """Read label files of any kinds onto the scenes, as `read_labels` does for classes."""
    files = expand(paths)
    claimants = (
        claimant
        for path in files
        for claimant in _claimants_in(path, places_for(path, places, scenes), options)
    )
    return fractions_of(claimants, listed(map(display_path, files), most=2), options)


def _claimants_in(path: str, places: Places, options: LabelOptions) -> Iterator[Claimant]:
    if not is_vector(path):
        raster = open_raster(path, options)
        with unchanged(raster.versions):
            yield claimant_of_raster(raster, places, options)
        return
    layers = read_layers(path, options.layer)
    if not any(has_fraction_fields(features, options) for features in layers):
        layers = with_class_fields(layers, options)
    for features in layers:
        claimant = claimant_of_features(features, places, options)
        yield claimant._replace(origin=claimant.origin._replace(paths=(path, *side_files(path))))


def fractions_of(claimants: Iterable[Claimant], name: str, options: LabelOptions) -> Labels:
    """Add up the claims on each pixel. `name` is what messages call their files."""
    legend = Legend.of(())
    held: list[Shares] = []
    rate = 1.0
    account = LabelCounts()
    origins = []
    is_measured = False
    told_apart: list[set[int]] = []  # By each claimant that has a rest.
    for claimant in claimants:
        legend, codes = with_classes(
            legend, claimant.values, claimant.names, claimant.colours, claimant.is_measured
        )
        for shares in claimant.batches:
            held.append(_sampled(shares._replace(classes=codes[shares.classes]), rate))
            while sum(len(batch.rows) for batch in held) > _MOST_CLAIMS:
                rate /= 2
                held = [_sampled(Shares.joined(held), rate)]
        account += claimant.account
        origins.append(claimant.origin)
        is_measured |= claimant.is_measured
        told_apart += [set(codes.tolist())] if claimant.has_rest else []
    if options.fraction_field and not is_measured:
        raise LabelError(f"{name} has no field {listed(options.fraction_field)}. Check the name.")
    claims = Shares.joined(held)
    if not len(claims.rows):
        raise LabelError(account.why_no_labels(name))
    account.warn_of_omissions(name)
    labels = _summed(claims, legend, name, options)
    if told_apart:
        labels = _with_rest(labels, set.intersection(*told_apart), name)
        legend = labels.legend
    if rate < 1:
        warn(f"{name} labels very many pixels, so an even sample of {len(labels):,} is used.")
    textual = any(entry.name != str(entry.code) for entry in legend)
    return replace(labels, notes=account.notes(), origins=tuple(origins), textual=textual)


def _with_rest(labels: Labels, kept: set[int], name: str) -> Labels:
    """Merge further classes into `OTHER`, since the rest of a measured pixel may be any of them."""
    legend = labels.legend
    rest = next(code for code, own, _ in legend if own.casefold() == OTHER)
    if kept == {rest}:
        raise LabelError(f"The files in {name} measure different classes. Give each the same ones.")
    warn_of_rest(name, [own for code, own, _ in legend if code not in kept])
    smaller = legend.with_codes(kept)
    merged = np.equal.outer(
        [code if code in kept else rest for code in legend.codes], smaller.codes
    )
    assert labels.fractions is not None
    fractions = labels.fractions @ merged.astype(np.float32)
    codes = np.array(smaller.codes, np.uint16)[fractions.argmax(axis=1)]
    return replace(labels, legend=smaller, codes=codes, fractions=fractions, has_rest=True)


def _sampled(shares: Shares, rate: float) -> Shares:
    kept = shares.shares > _ROUNDING
    if rate < 1:
        kept &= draws_of_squares(shares.rows, shares.cols) < rate
    return Shares(*(column[kept] for column in shares))


def _summed(claims: Shares, legend: Legend, name: str, options: LabelOptions) -> Labels:
    """Return the pixels that are covered well enough. Claims that overlap are averaged."""
    pixels = Pixels(claims.rows, claims.cols)
    _, firsts, pixel_of_claim = np.unique(pixels.keys(), return_index=True, return_inverse=True)
    fractions = np.zeros((len(firsts), len(legend)), np.float32)
    classes = np.searchsorted(legend.codes, claims.classes)
    np.add.at(fractions, (pixel_of_claim, classes), claims.shares)
    cover = fractions.sum(axis=1)
    least = _USUAL_COVER if options.min_cover is None else options.min_cover
    kept = cover >= least - _ROUNDING
    remedy = "Draw all that lies in the pixels, give points, or lower --min-cover."
    if not kept.any():
        raise LabelError(f"The labels in {name} cover no pixel by {least:.0%}. {remedy}")
    lost = np.array(legend.names, object)[fractions.any(axis=0) & ~fractions[kept].any(axis=0)]
    if len(lost):
        warn(f"{name}: left out {listed(lost)}, in no pixel that is {least:.0%} labelled. {remedy}")
    elif fractions[~kept].sum() > fractions[kept].sum():
        partly = counted(int((~kept).sum()), "pixel")
        warn(f"{name}: left out {partly} that are under {least:.0%} labelled. {remedy}")
    fractions = fractions[kept] / cover[kept, None]
    codes = np.array(legend.codes, np.uint16)[fractions.argmax(axis=1)]
    pixels = pixels[firsts[kept]]
    return Labels(pixels.rows, pixels.cols, codes, legend, fractions=fractions)
