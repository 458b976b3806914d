"""From the finished outputs of a run to their files, and to layers in the project."""
