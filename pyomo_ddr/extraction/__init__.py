"""Reads a Pyomo block into a `Programme`."""
