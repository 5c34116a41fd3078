"""The solvers that a `Problem` can choose: one protocol, and one file for each."""
