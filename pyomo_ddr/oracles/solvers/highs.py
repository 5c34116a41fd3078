"""HiGHS, through highspy."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np

from pyomo_ddr.call_stack import calling_modules
from pyomo_ddr.errors import SolveError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers.base import SOLVER_TOLERANCE, Limits, Outcome, Solver
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import SolverSettings

_Status = highspy.HighsModelStatus
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_STOPPED = (_Status.kTimeLimit, _Status.kIterationLimit, _Status.kSolutionLimit, _Status.kObjectiveTarget)
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
    "dual_feasibility_tolerance": SOLVER_TOLERANCE,
    "mip_feasibility_tolerance": SOLVER_TOLERANCE,
    "small_matrix_value": 1e-12,
    # Scaling a row can take a finite bound past the default of 1e20.
    "infinite_bound": np.inf,
    "mip_abs_gap": 0.0,
}
_AUTOMATIC, _DEVEX = -1, 1
_SMALL_MILP = 300
# On a small MILP these cost more than the search they shorten. Before 1.11, HiGHS ignores all but the first.
_SMALL_MILP_SKIPS = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)
_per_thread = threading.local()


class Highs(Solver):
    """One HiGHS model. An LP starts from the basis given, or else from the last one."""

    name, gap_option, time_option = "HiGHS", "mip_rel_gap", "time_limit"
    one_per_core = True

    def __init__(self, settings: SolverSettings, ctrl_c: CtrlC) -> None:
        super().__init__(settings, ctrl_c)
        self.model = highspy.Highs()
        for option, value in (_OPTIONS | self.options).items():
            try:
                is_refused = self.model.setOptionValue(option, value) == highspy.HighsStatus.kError
            except TypeError:
                is_refused = True
            if is_refused:
                raise self._refusal(option)
        # The number of threads belongs to the scheduler.
        self._threads = int(self.options.get("threads", 1))
        self.model.setOptionValue("threads", 0)
        self.model.cbMipInterrupt.subscribe(stop_on(ctrl_c))

    def load(self, region: Region) -> None:
        """Replace the model."""
        matrix, self._is_integer = region.A.at(0), bool(region.integer.any())
        self._rows, self._columns = (np.arange(count, dtype=np.int32) for count in matrix.shape)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.zeros(region.width)
        lp.col_lower_, lp.col_upper_ = region.variable_bounds
        lp.row_lower_, lp.row_upper_ = region.row_bounds
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        if self._is_integer:
            kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
            lp.integrality_ = [kinds[flag] for flag in region.integer.tolist()]
            for option in _SMALL_MILP_SKIPS:
                self._prefer(option, region.width > _SMALL_MILP)
        # An LP's presolve would drop the warm basis, and can leave "infeasible or unbounded" undecided.
        self._prefer("presolve", "choose" if self._is_integer else "off")
        if self.model.passModel(lp) == highspy.HighsStatus.kError:
            raise SolveError("HiGHS cannot take the model's coefficients. Rescale its rows or variables.")

    def change_bounds(self, region: Region) -> None:
        """Change the bounds, and keep the basis."""
        self.model.changeColsBounds(region.width, self._columns, *region.variable_bounds)
        if hasattr(self.model, "changeRowsBounds"):  # from highspy 1.13
            self.model.changeRowsBounds(len(self._rows), self._rows, *region.row_bounds)
        else:
            for row, (lower, upper) in enumerate(zip(*region.row_bounds, strict=True)):
                self.model.changeRowBounds(row, lower, upper)

    def minimise(self, cost: Array, limits: Limits, start: Array | None, basis: Any) -> Outcome:
        """Minimise ``cost @ x``."""
        self.model.changeColsCost(len(cost), self._columns, cost)
        with borrowed_scheduler(self._threads):
            return self._solve_milp(limits, start) if self._is_integer else self._solve_lp(limits, basis)

    def _solve_lp(self, limits: Limits, basis: Any) -> Outcome:
        if basis is not None:
            self.model.setBasis(basis)
        # Exact steepest-edge weights for a new basis can cost more than the few pivots that follow.
        self._prefer("simplex_dual_edge_weight_strategy", _AUTOMATIC if basis is None else _DEVEX)
        # An LP's time limit counts all the earlier runs of its model.
        self.model.setOptionValue(self.time_option, self.model.getRunTime() + limits.seconds)
        self.model.run()
        if self.model.getModelStatus() not in (_Status.kOptimal, *_STOPPED):
            self.model.clearSolver()
            self.model.run()
        if self.model.getModelStatus() != _Status.kOptimal:
            return self._without_point()
        solution = self.model.getSolution()
        x, reduced = np.array(solution.col_value), np.array(solution.col_dual + solution.row_dual)
        return Outcome("optimal", x, reduced=reduced, basis=self.model.getBasis())

    def _solve_milp(self, limits: Limits, start: Array | None) -> Outcome:
        # The last sample's solution would be taken as a start, and would decide ties.
        self.model.clearSolver()
        if start is not None:
            solution = highspy.HighsSolution()
            solution.col_value = start
            self.model.setSolution(solution)
        self.model.setOptionValue(self.gap_option, limits.gap)
        self.model.setOptionValue(self.time_option, limits.seconds)
        self.model.run()
        status, info = self.model.getModelStatus(), self.model.getInfo()
        has_point = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        if status != _Status.kOptimal and not (status in _STOPPED and has_point):
            return self._without_point()
        x = np.array(self.model.getSolution().col_value)
        gap = info.objective_function_value - info.mip_dual_bound
        return Outcome("optimal" if status == _Status.kOptimal else "stopped", x, gap)

    def _without_point(self) -> Outcome:
        status = self.model.getModelStatus()
        message = self.model.modelStatusToString(status)
        if status in _STOPPED:
            return Outcome("stopped", message=message)
        return Outcome("infeasible" if status in _INFEASIBLE else "failed", message=message)

    def _prefer(self, option: str, value: Any) -> None:
        if option not in self.options:
            self.model.setOptionValue(option, value)


@contextmanager
def borrowed_scheduler(threads: int = 1) -> Iterator[None]:
    """Let HiGHS run without fixing the number of threads for the user's later solves.

    A thread's first run starts a scheduler, and HiGHS then refuses every run that sets another `threads`.
    Our models set none, so they take the user's scheduler, or else one that an empty model starts here.
    """
    if not hasattr(_per_thread, "starter"):
        _per_thread.starter = highspy.Highs()
        _per_thread.starter.setOptionValue("output_flag", False)
    _per_thread.starter.setOptionValue("threads", threads)
    is_as_asked = _per_thread.starter.run() != highspy.HighsStatus.kError
    try:
        yield
    finally:
        if is_as_asked and not _called_by_highs():
            highspy.Highs.resetGlobalScheduler(True)


def _called_by_highs() -> bool:
    """Tell whether this is inside a callback of the user's own HiGHS run, which a reset would crash."""
    return highspy.Highs.__module__ in calling_modules()


def stop_on(ctrl_c: CtrlC) -> Callable[[Any], None]:
    """Return an interrupt callback that stops HiGHS once Ctrl-C is pressed."""
    return lambda event: setattr(event.data_in, "user_interrupt", ctrl_c.pressed)
