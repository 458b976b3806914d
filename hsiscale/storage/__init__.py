"""Paths and URLs, outputs that appear whole or not at all, and the journal. No rasters."""
