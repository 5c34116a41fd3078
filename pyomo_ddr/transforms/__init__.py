"""Writes Pyomo: the training models, their plugins, and the solver plugin."""
