"""From files and arrays to a `Scene`, and reading its pixels."""
