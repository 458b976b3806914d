"""Scenes and labels in; maps and cubes out."""
