"""The docked panel. It only shows what `hsiscale/workflow/live` works out.

dock         the widgets and their keys
session      an open scene: its picture, its labels, and the live map that follows them
connection   the process of hsiscale, whose side is in `hsiscale/cli/serving.py`
live_layer   the live map in the project
labels       a layer of labels with its classes, which `saving` keeps on the disk
tool         clicks and drags on the canvas
walks        going from place to place, to label or to check the map
findings     what is known of the labels and the map, as text; `plot` draws the spectra
"""
