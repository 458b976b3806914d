"""What the panel in QGIS asks for, from a process that keeps the scene and the last model.

scene       the open scene: its pictures, a pixel's spectrum, and the patch round a click
mapping     the live map, what its folds say of the labels, and the places to ask about
checking    a random sample of a map, in an order that serves however many get an answer

Positions are in the scene's coordinates as QGIS draws it, and shapes are well-known text.
"""
