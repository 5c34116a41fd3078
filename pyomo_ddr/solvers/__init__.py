"""Arrays in, arrays out: the solvers of the training problem."""
