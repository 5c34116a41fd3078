"""Grows DDR trees from arrays."""
