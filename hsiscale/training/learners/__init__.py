"""From rows to a network."""
