"""Writes the parts of a training model as Pyomo components."""
