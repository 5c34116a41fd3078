"""Decision-Driven Regularization for Pyomo."""

__version__ = "0.1.0"
