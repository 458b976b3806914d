"""From label sources to labelled pixels."""
