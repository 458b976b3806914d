"""The commands' work, from files to files. Each job returns what `--json` prints."""
