"""The prediction losses: one class in each file, all listed in `registry`."""
