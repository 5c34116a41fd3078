"""One call of the solver, and the route that solves a model as it is written."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

from pyomo.core.base.block import BlockData

from pyomo_ddr.conic.control import DEFAULT_GAP
from pyomo_ddr.errors import DDRError
from pyomo_ddr.transforms.record import Solved, find_record
from pyomo_ddr.transforms.scratch import settle_unused, variables_of
from pyomo_ddr.transforms.solving.general import ModelSolution, solve_general

# The weights' error is about the root of the objective's, so the first try aims at this share of the gap.
_FIRST_TRY = 0.1
# Below this an objective counts as 0, and its gap is absolute.
_NEAR_ZERO = 1e-6


@dataclass
class Run:
    """The solver's settings, its clock, and the general route's last outcome."""

    method: str = "auto"
    tol: float = DEFAULT_GAP
    time_limit: float | None = None
    tee: bool = False
    started: float = field(default_factory=lambda: time.monotonic())
    outcome: ModelSolution | None = None

    @property
    def deadline(self) -> float:
        """When the time is up, by the monotonic clock."""
        return math.inf if self.time_limit is None else self.started + self.time_limit

    def time_left(self) -> float | None:
        """Return the seconds that remain, or None without a limit."""
        return None if self.time_limit is None else max(self.deadline - time.monotonic(), 0.0)

    def general(self, model: BlockData) -> ModelSolution:
        """Solve any convex model, without loading its solution."""
        gaps = {"tol": self.tol, "first_try": _FIRST_TRY * self.tol}
        return solve_general(model, time_limit=self.time_left(), tee=self.tee, **gaps)

    def as_written(self, model: BlockData) -> Solved:
        """Solve a model by the general route. A training model's solution is left in its variables."""
        self.outcome = outcome = self.general(model)
        if not outcome.has_point:
            bound = math.nan if outcome.status in ("infeasible", "unbounded") else outcome.bound
            return Solved(outcome.status, outcome.solver, False, outcome.describe_refusal(), bound=bound)
        if find_record(model):
            outcome.load()
            settle_unused(variables_of(model))
        gap = relative_gap(outcome.objective, outcome.bound)
        return Solved(outcome.status, outcome.solver, gap=gap, bound=outcome.bound)

    def log(self, text: str) -> None:
        """Print a line of the log."""
        if self.tee:
            print(f"ddr: {text}", flush=True)


def relative_gap(value: float, bound: float, doubt: float = 0.0) -> float:
    """Return the distance from a value, which may be off by `doubt`, to its bound, as a share of them."""
    if not math.isfinite(bound):
        return math.inf
    size = max(abs(value), abs(bound))
    return (abs(value - bound) + doubt) / (size if size > _NEAR_ZERO else 1.0)


def solve_if_convex(model: BlockData) -> ModelSolution | None:
    """Return the optimal outcome of a model, or None where the general route finds none."""
    try:
        outcome = Run().general(model)
    except DDRError:
        return None
    return outcome if outcome.status == "optimal" else None
