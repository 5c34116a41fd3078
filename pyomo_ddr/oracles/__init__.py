"""Solves the samples' programmes, many at a time."""
