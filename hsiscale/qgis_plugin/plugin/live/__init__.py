"""The live map. `starting` is its dialog, `toolbar` its buttons, `session` follows the edits and
shows the maps, and `courier` talks to the program, whose side is in `hsiscale/cli/serving.py`."""
