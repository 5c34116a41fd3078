"""Solves a training model: ``SolverFactory("ddr")``."""
