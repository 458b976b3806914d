"""Spectral libraries: read from their files, given classes, and fitted to a scene."""
