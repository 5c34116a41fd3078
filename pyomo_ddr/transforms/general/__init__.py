"""The general route: read any convex Pyomo model, edits included, and solve it as it stands."""

from pyomo_ddr.transforms.general.outcome import Outcome, solve_general

__all__ = ["Outcome", "solve_general"]
