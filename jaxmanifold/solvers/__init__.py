"""One file per method, each built from `parts`."""
