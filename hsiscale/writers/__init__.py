"""Maps, cubes and points out."""
