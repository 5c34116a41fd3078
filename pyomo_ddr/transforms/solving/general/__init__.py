"""The general route: read any convex Pyomo model, edits included, and solve it as it stands."""

from pyomo_ddr.transforms.solving.general.solve import ModelSolution, solve_general

__all__ = ["ModelSolution", "solve_general"]
