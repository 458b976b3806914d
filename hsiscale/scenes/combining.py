"""Several scenes as one: stacked as bands, laid out as tiles, or set apart for training."""

from hsiscale.scenes.canvas import training_canvas
from hsiscale.scenes.mosaics import mosaic
from hsiscale.scenes.stacking import stack

__all__ = ["mosaic", "stack", "training_canvas"]
