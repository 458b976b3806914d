"""Weights as plain data, their file, and what they mean."""
