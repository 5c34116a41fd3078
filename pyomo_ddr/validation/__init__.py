"""Checks tables, labels, known values and options."""
