"""Points, lines and polygons: reading them, and finding the pixels that they cover."""
