"""A model over a scene."""
