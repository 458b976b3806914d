"""Which network to train, and how good it is, from held-out labels."""
