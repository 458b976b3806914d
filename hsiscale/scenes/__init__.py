"""From files and arrays to a `Scene`, and reading its pixels.

Start with `scene` and `reader`, which say what a scene is. `opening` leads from a user's paths
to scenes, `dataarray` does so for an array, and `formats` has a module for each kind of file.
"""
