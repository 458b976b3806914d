"""Checking a map point by point. The answers go into the sample's own file, and never train."""

import os
import zlib

import numpy as np

from hsiscale.assessment.sampling import DEFAULT_PER_CLASS, random_sample
from hsiscale.assessment.scanning import scanned_legend
from hsiscale.errors import SceneError, warnings_to
from hsiscale.labels.samples import STRATUM_HECTARES, STRATUM_PIXELS
from hsiscale.options import AssessOptions, LabelOptions, Replacing
from hsiscale.scenes.maps import legend_of_map
from hsiscale.storage.claims import one_output
from hsiscale.wording import in_command, quoted
from hsiscale.workflow import JsonObject
from hsiscale.workflow.assessing import assess, open_map
from hsiscale.workflow.mapping import measured_classes
from hsiscale.writers.vector_files import write_points

_FIRST_OF_EACH = 2  # With fewer, a class's variance is unknown.


def sample(the_map: str, stem: str) -> JsonObject:
    """Draw points, unless an earlier check of this very map did. Return its classes by size."""
    raster = open_map(the_map)
    if raster.holds != "classes":
        raise SceneError(f"{raster.name} is no map of classes. Use Draw a sample, and Assess.")
    classes = measured_classes(raster, legend_of_map(raster) or scanned_legend(raster))
    points = f"{stem}-{zlib.crc32(repr(classes).encode()) % 0x10000:04x}.gpkg"
    if not os.path.exists(points):
        with warnings_to(lambda message: None):  # That a class is smaller than its sample.
            rows, cols, fields = random_sample(raster, DEFAULT_PER_CLASS, seed=0)
        sizes = fields[STRATUM_HECTARES if STRATUM_HECTARES in fields else STRATUM_PIXELS]
        order = _order_of_asking(fields["map_code"], sizes)
        fields = {name: column[order] for name, column in fields.items()}
        with one_output(points, (".gpkg",), raster.files, Replacing()) as destination:
            write_points(destination, raster.grid, rows[order], cols[order], fields)
    return {"points": points, "classes": sorted(classes, key=lambda entry: -entry["pixels"])}


def _order_of_asking(strata: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Every class comes up at the start, and then the larger more often, in no order to guess."""
    turns = np.zeros(len(strata))
    for stratum in np.unique(strata):
        turns[strata == stratum] = np.arange((strata == stratum).sum())
    turns += np.random.default_rng(0).random(len(strata)) - _FIRST_OF_EACH
    each = sizes[np.unique(strata, return_index=True)[1]]
    return np.argsort(np.where(turns < 0, turns, turns / (sizes + each.mean())))


def score(the_map: str, points: str, report: str | None = None) -> JsonObject:
    """Assess the map with the points that have an answer."""
    with in_command(f"hsiscale assess {quoted(the_map)} --labels {quoted(points)}"):
        found = assess(
            [open_map(the_map)],
            [points],
            LabelOptions(),
            AssessOptions(),
            report,
            Replacing(overwrite=True),
        )
    return found.to_dict()
