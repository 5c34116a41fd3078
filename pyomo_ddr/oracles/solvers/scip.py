"""SCIP, through PySCIPOpt."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers.base import SOLVER_TOLERANCE, Limits, Outcome, Solver
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import SolverSettings

_OPTIONS = {
    "numerics/feastol": SOLVER_TOLERANCE,
    # SCIP's own handler is for the whole process, and threads would restore each other's.
    "misc/catchctrlc": False,
    # The last sample's solutions would be taken as starts, and would decide ties.
    "misc/transsolsorig": False,
}


class Scip(Solver):
    """One SCIP model, solved from cold each time."""

    name, gap_option, time_option = "SCIP", "limits/gap", "limits/time"
    one_per_core = True

    def __init__(self, settings: SolverSettings, ctrl_c: CtrlC) -> None:
        super().__init__(settings, ctrl_c)
        self._pyscipopt = self._import("pyscipopt")
        self._model = self._pyscipopt.Model()
        self._model.hideOutput("display/verblevel" not in self.options)
        for option, value in (_OPTIONS | self.options).items():
            try:
                self._model.setParam(option, value)
            except (KeyError, TypeError, ValueError, LookupError) as error:
                raise self._refusal(option) from error

        def stop_on_ctrl_c(model: Any, event: Any) -> None:
            if ctrl_c.pressed:
                model.interruptSolve()

        events = self._pyscipopt.SCIP_EVENTTYPE
        self._model.attachEventHandlerCallback(stop_on_ctrl_c, [events.NODEFOCUSED, events.LPSOLVED])

    def load(self, region: Region) -> None:
        """Replace the model."""
        model, matrix = self._model, region.A.at(0)
        self._region, self._holds_start = region, False
        model.freeProb()
        model.createProbBasic()
        self._x = [
            model.addVar(vtype="I" if is_integer else "C", lb=_finite(lower), ub=_finite(upper))
            for is_integer, lower, upper in zip(region.integer, *region.variable_bounds, strict=True)
        ]
        for row, (lower, upper) in enumerate(zip(*region.row_bounds, strict=True)):
            if math.isfinite(lower) or math.isfinite(upper):
                entries = slice(*matrix.indptr[row : row + 2])
                body = self._sum(matrix.indices[entries], matrix.data[entries])
                model.addCons(self._pyscipopt.ExprCons(body, _finite(lower), _finite(upper)))

    def minimise(self, cost: Array, limits: Limits, start: Array | None, basis: Any) -> Outcome:
        """Minimise ``cost @ x``."""
        model = self._model
        if self._holds_start:  # SCIP has no call to forget one
            self.load(self._region)
        model.freeTransform()
        model.setObjective(self._sum(np.flatnonzero(cost), cost[cost != 0]))
        if start is not None:
            solution, self._holds_start = model.createSol(), True
            for variable, value in zip(self._x, start.tolist(), strict=True):
                model.setSolVal(solution, variable, value)
            model.addSol(solution)
        model.setParam(self.gap_option, limits.gap)
        model.setParam(self.time_option, min(limits.seconds, model.infinity()))
        try:
            model.optimizeNogil()
        except Exception as error:  # PySCIPOpt has no class of its own for a failure of the LP solver
            return Outcome("failed", message=str(error))
        status = model.getStatus()
        if status in ("infeasible", "inforunbd"):
            return Outcome("infeasible", message=status)
        is_optimal, is_stopped = status in ("optimal", "gaplimit"), status.endswith("limit")
        if not (model.getNSols() and (is_optimal or is_stopped)):
            return Outcome("stopped" if is_stopped else "failed", message=status)
        best, bound = model.getBestSol(), model.getDualbound()
        x = np.array([model.getSolVal(best, variable) for variable in self._x])
        gap = math.inf if model.isInfinity(-bound) else model.getPrimalbound() - bound
        return Outcome("optimal" if is_optimal else "stopped", x, gap)

    def _sum(self, columns: Array, coefficients: Array) -> Any:
        terms = zip(columns.tolist(), coefficients.tolist(), strict=True)
        return self._pyscipopt.quicksum(coefficient * self._x[column] for column, coefficient in terms)


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
