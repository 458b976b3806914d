"""From a scene and its labels to rows and folds."""
