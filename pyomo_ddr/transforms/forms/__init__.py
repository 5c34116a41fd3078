"""The formulations of the training problem."""
