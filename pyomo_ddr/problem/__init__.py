"""Reads Pyomo once: extraction, the compiled programme, and the batched LP and MILP oracle."""
