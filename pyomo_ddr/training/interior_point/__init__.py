"""An interior-point method for the training problem, which works on all samples at once."""
