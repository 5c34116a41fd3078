"""The formulations of the training problem: one class for each, all listed in `registry`."""
