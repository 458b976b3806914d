"""How good a map is: metrics, areas, plots and the report."""
