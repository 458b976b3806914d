"""Numbers about a map: its accuracy, its areas, and where to check it."""
