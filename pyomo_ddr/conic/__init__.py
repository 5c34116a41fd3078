"""General convex programmes from arrays: HiGHS for LPs and MILPs, Clarabel for the rest."""

from pyomo_ddr.conic.data import Cone, ConicProblem, ConicSolution, Status
from pyomo_ddr.conic.solve import solve_conic

__all__ = ["Cone", "ConicProblem", "ConicSolution", "Status", "solve_conic"]
