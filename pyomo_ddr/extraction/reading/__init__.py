"""Reads the components of a Pyomo block into a `Draft`."""
