"""The commands' work, from files to files. Each job returns what `--json` prints."""

from typing import Any

# A JSON object. Its fields are part of the public interface.
JsonObject = dict[str, Any]
