"""Each step of a job, written once. The command, Python and QGIS only convert their arguments.

fitting       from scenes and labels to a model, and the estimate of its maps
mapping       from a model, a scene and an extent to files
copying       from a raster that the caller computed to a file
assessing     comparing a map with references, and drawing points from it
classifying   `train` and `classify`, which put those steps together from files to files
predicting    `predict`, with `batches` to tell a batch's scenes and `map_paths` to name its maps
"""

from typing import Any

# What `--json` prints. Its fields are part of the public interface.
JsonObject = dict[str, Any]
