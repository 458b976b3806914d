"""The products of particular sensors, with one module for each."""
