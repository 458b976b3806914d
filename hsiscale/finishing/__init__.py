"""From a map to a deliverable: a coarser legend, a minimum mapping unit, and polygons."""
