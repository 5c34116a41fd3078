"""One call of a solver on a scaled region, asked and answered in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddr.errors import SolveError
from pyomo_ddr.oracles.answer import StoppedError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region, power_of_two
from pyomo_ddr.oracles.solvers.base import SOLVER_TOLERANCE, Limits, Outcome, Solver
from pyomo_ddr.oracles.solvers.highs import Highs
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import DEFAULT_SETTINGS, SolverSettings

#: Costs that differ by this share of the largest are tied.
TIE = 1e-12
# Solvers' tolerances are absolute and have a floor, so the largest cost is scaled up to about this.
_COST_SIZE = 4096.0
# CBC writes its solutions with eight digits.
_LOST_DIGITS = 1e-7
NO_LIMITS = Limits()
_SECOND_OPINION = SolverSettings("highs", {"presolve": "off"})


class InfeasibleError(Exception):
    """The region has no feasible point."""


class NumericalError(SolveError):
    """The solver found no optimum, though nothing shows the programme to be infeasible or unbounded."""


@dataclass(frozen=True)
class Point:
    """A point `y` whose cost is at most `gap` above the optimum, or an improving ray.

    Its integer variables were rounded by `rounding`. If that raised the cost, the point is not `exact`.
    `reduced` is as in an `Answer`.
    """

    y: Array
    gap: float = 0.0
    unbounded: bool = False
    reduced: Array | None = None
    basis: Any = None
    rounding: Array | None = None
    exact: bool = True


class ScaledSolver:
    """Drives a `Solver`, which by default is HiGHS with our own options. It belongs to one thread."""

    def __init__(self, solver: Solver | None = None) -> None:
        self.solver = solver or Highs(DEFAULT_SETTINGS, CtrlC())
        self._loaded: Region | None = None

    def minimise(
        self,
        region: Region,
        cost: Array,
        limits: Limits = NO_LIMITS,
        start: Array | None = None,
        basis: Any = None,
        tie_breaks: Sequence[Array] = (),
    ) -> Point:
        """Minimise `cost`, then each of `tie_breaks` among the optima if the solver gives reduced costs."""
        scale = region.column_scale
        scaled, unit = _scaled(cost, region)
        outcome = self._run(region, scaled, limits, None if start is None else start / scale, basis)
        if outcome.x is None:
            return self._without_optimum(region, cost, limits, outcome, tie_breaks)
        found = outcome.x
        if outcome.reduced is not None and tie_breaks:
            found = self._break_ties(region, outcome, tie_breaks, limits)
        if self.solver.loses_digits:
            found = _recomputed(region, scaled, found)
        x = region.snap(found[None])[0]
        rounding = np.where(region.integer, x - found, 0.0)
        noise = SOLVER_TOLERANCE * (1 + np.abs(scaled) @ (np.abs(x) + (rounding != 0)))
        loss = scaled @ rounding
        gap = float(outcome.gap + loss) * unit if outcome.gap + loss > noise else 0.0
        reduced = None if outcome.reduced is None else outcome.reduced * unit
        return Point(x * scale, gap, False, reduced, outcome.basis, rounding, loss <= noise)

    def _run(
        self, region: Region, cost: Array, limits: Limits, start: Array | None = None, basis: Any = None
    ) -> Outcome:
        if not limits.seconds:
            raise StoppedError("time limit")
        loaded, self._loaded = self._loaded, None
        if loaded is None or loaded.A is not region.A or loaded.integer is not region.integer:
            self.solver.load(region)
        elif loaded is not region:
            self.solver.change_bounds(region)
        self._loaded = region
        outcome = self.solver.minimise(cost, limits, start, basis)
        if self.solver.ctrl_c.pressed:
            raise KeyboardInterrupt
        if outcome.status == "stopped" and outcome.x is None:
            raise StoppedError(outcome.message)
        return outcome

    def _without_optimum(
        self, region: Region, cost: Array, limits: Limits, failure: Outcome, tie_breaks: Sequence[Array]
    ) -> Point:
        """Explain a solve that found no optimum, by others that cannot be unbounded."""
        no_cost = np.zeros_like(cost)
        feasibility = self._run(region, no_cost, limits) if cost.any() else failure
        # Not every interface of Pyomo's recognises all its solver's words for infeasible.
        verdict = (
            ScaledSolver()._run(region, no_cost, limits) if feasibility.status == "failed" else feasibility
        )
        if verdict.status == "infeasible":
            raise InfeasibleError
        if feasibility.x is not None and np.isinf(region.variable_bounds).any():
            scaled = _scaled(cost, region)[0]
            ray = ScaledSolver()._run(region.recession_box(), scaled, NO_LIMITS).x
            if ray is not None and scaled @ ray < 0:
                return Point(ray * region.column_scale, unbounded=True)
        if feasibility.x is not None and self.solver.options is not _SECOND_OPINION.options:
            # There is an optimum, and it is mostly a presolve that loses it.
            second = ScaledSolver(Highs(_SECOND_OPINION, self.solver.ctrl_c))
            return second.minimise(region, cost, limits, tie_breaks=tie_breaks)
        raise NumericalError(
            f"{self.solver.name} ended with status '{failure.message}'. "
            "Rescale the model so that its coefficients are closer in size."
        )

    def _break_ties(
        self, region: Region, optimum: Outcome, tie_breaks: Sequence[Array], limits: Limits
    ) -> Array:
        """Fix whatever has a reduced cost at its bound, and minimise the next cost on that face."""
        face = region
        for tie_break in tie_breaks:
            assert optimum.reduced is not None
            at_lower = (optimum.reduced > TIE * _COST_SIZE) & np.isfinite(face.lower)
            at_upper = (optimum.reduced < -TIE * _COST_SIZE) & np.isfinite(face.upper)
            if (at_lower | at_upper).sum() >= region.width:
                break
            lower = np.where(at_upper, face.upper, face.lower)
            face = replace(face, lower=lower, upper=np.where(at_lower, face.lower, face.upper))
            try:
                outcome = self._run(face, _scaled(tie_break, region)[0], limits)
                if outcome.x is None:
                    # The face is unbounded that way. A cold solve at least depends on no other sample.
                    self._loaded = None
                    outcome = self._run(face, np.zeros(region.width), limits)
                    optimum = optimum if outcome.x is None else outcome
                    break
            except StoppedError:
                break
            optimum = outcome
        assert optimum.x is not None
        return optimum.x


def _recomputed(region: Region, cost: Array, x: Array) -> Array:
    """Return the vertex on the bounds that `x` nearly lies on, if there is one that costs about the same."""
    whole = np.where(region.integer, np.round(x), x)[None]
    values = np.hstack([whole, region.A.times(whole)])
    terms = np.hstack([np.abs(whole), replace(region.A, data=np.abs(region.A.data)).times(np.abs(whole))])
    at_lower, at_upper = (
        np.abs(values - side) <= _LOST_DIGITS * terms for side in (region.lower, region.upper)
    )
    is_integer = np.append(region.integer, np.zeros(region.A.shape[0], dtype=bool))
    lower = np.where(is_integer, values, np.where(at_upper & ~at_lower, region.upper, region.lower))
    upper = np.where(is_integer, values, np.where(at_lower, region.lower, region.upper))
    face = replace(region, lower=lower, upper=upper, integer=np.zeros_like(region.integer))
    vertex = ScaledSolver()._run(face, cost, NO_LIMITS).x
    if vertex is None or cost @ (vertex - x) > _LOST_DIGITS * (np.abs(cost) @ np.abs(x)):
        return x
    return vertex


def _scaled(cost: Array, region: Region) -> tuple[Array, float]:
    """Return the cost that the solver sees, and what 1 of it is worth."""
    scaled = cost * region.column_scale
    size = float(power_of_two(np.abs(scaled).max()))
    return scaled / size * _COST_SIZE, size / _COST_SIZE
