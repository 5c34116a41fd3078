"""One HiGHS model that solves a region's samples one after another."""

from __future__ import annotations

import inspect
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from pyomo_ddr.errors import SolveError
from pyomo_ddr.oracles.answer import OutOfTimeError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.programme.batch import Array

_Status = highspy.HighsModelStatus
# HiGHS's tolerances are absolute and have a floor, so costs near 1 are scaled up to be told apart.
_COST_SCALE = 4096.0
_TIE = 1e-12
_SMALL_MILP = 300
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    # Scaling a row can take a finite bound past the default of 1e20.
    "infinite_bound": np.inf,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
}
# On a small MILP these cost more than the search they shorten. Before 1.11, HiGHS ignores all but the first.
_SMALL_MILP_SKIPS = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)
_per_thread = threading.local()


@contextmanager
def borrowed_scheduler() -> Iterator[None]:
    """Let HiGHS run without fixing the number of threads for the user's later solves.

    A thread's first run starts a scheduler, and HiGHS then refuses every run that sets another `threads`.
    Our models set none, so they take the user's scheduler, or else one that has no workers to start or stop.
    """
    if not hasattr(_per_thread, "starter"):
        _per_thread.starter = highspy.Highs()
        _per_thread.starter.setOptionValue("output_flag", False)
        _per_thread.starter.setOptionValue("threads", 1)
    has_no_workers = _per_thread.starter.run() != highspy.HighsStatus.kError
    try:
        yield
    finally:
        # Inside the user's callback the scheduler is still in use, and a reset would crash that solve.
        if has_no_workers and not _called_by_highs():
            highspy.Highs.resetGlobalScheduler(True)


def _called_by_highs() -> bool:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != highspy.Highs.__module__:
        frame = frame.f_back
    return frame is not None


def stop_on(ctrl_c: CtrlC) -> Callable[[Any], None]:
    """Return an interrupt callback that stops HiGHS once Ctrl-C is pressed."""
    return lambda event: setattr(event.data_in, "user_interrupt", ctrl_c.pressed)


class InfeasibleError(Exception):
    """The loaded sample has no feasible point."""


@dataclass(frozen=True)
class Point:
    """An optimal point with its multipliers, or an improving ray."""

    x: Array
    reduced: Array | None = None
    unbounded: bool = False
    gap: float = 0.0


class Highs:
    """A warm HiGHS model of one region. It belongs to one thread."""

    def __init__(self, region: Region, ctrl_c: CtrlC | None = None) -> None:
        self.region, self._ctrl_c = region, ctrl_c or CtrlC()
        self.is_integer = bool(region.integer.any())
        self._columns = np.arange(region.width, dtype=np.int32)
        self._rows = np.arange(region.A.shape[0], dtype=np.int32)
        self._sample: int | None = None
        self._rays: Highs | None = None
        self.model = highspy.Highs()
        for name, value in _OPTIONS.items():
            self.model.setOptionValue(name, value)
        if self.is_integer:
            for name in _SMALL_MILP_SKIPS if region.width <= _SMALL_MILP else ():
                self.model.setOptionValue(name, False)
            self.model.cbMipInterrupt.subscribe(stop_on(self._ctrl_c))
        else:
            # Presolve would drop the warm basis, and can leave "infeasible or unbounded" undecided.
            self.model.setOptionValue("presolve", "off")

    @borrowed_scheduler()
    def solve(
        self,
        sample: int,
        cost: Array,
        tie_breaks: Sequence[Callable[[], Array]] = (),
        basis: Any = None,
        start: Array | None = None,
        deadline: float = np.inf,
    ) -> Point:
        """Minimise `cost`, whose largest entry is near 1, then each of `tie_breaks` among the optima."""
        self._load(sample)
        if basis is not None:
            self.model.setBasis(basis)
        self._deadline = deadline
        status = self._run(cost, start) if time.monotonic() < deadline else None
        if status in (None, _Status.kTimeLimit):
            info = self.model.getInfo()
            if status is not None and self.is_integer and info.primal_solution_status == 2:
                x = self._checked(sample, np.array(self.model.getSolution().col_value))
                return Point(x, gap=max(0.0, cost @ x - info.mip_dual_bound / _COST_SCALE))
            if start is None:
                raise OutOfTimeError(f"Time ran out before sample {sample} had a decision. Allow more time.")
            return Point(start, gap=np.inf)
        if status != _Status.kOptimal:
            return self._diagnose(sample, cost, status)
        solution = self.model.getSolution()
        x = np.array(solution.col_value)
        if self.is_integer:
            return Point(self._checked(sample, self._break_integer_tie(x, cost, tie_breaks)))
        reduced = np.array(solution.col_dual + solution.row_dual) / _COST_SCALE
        return Point(self._break_ties(sample, x, cost, reduced, tie_breaks) if tie_breaks else x, reduced)

    def _load(self, sample: int) -> None:
        region = self.region
        if self._sample is None or (sample != self._sample and not region.A.shared):
            self._pass_model(sample)
        elif sample != self._sample and len(region.lower) > 1:
            self._set_bounds(*self._bounds(sample))
        self._sample = sample

    def _bounds(self, sample: int) -> tuple[Array, Array]:
        row = sample if len(self.region.lower) > 1 else 0
        return self.region.lower[row], self.region.upper[row]

    def _pass_model(self, sample: int) -> None:
        width, matrix = self.region.width, self.region.A.at(sample)
        lower, upper = self._bounds(sample)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.zeros(width)
        lp.col_lower_, lp.col_upper_ = lower[:width], upper[:width]
        lp.row_lower_, lp.row_upper_ = lower[width:], upper[width:]
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        if self.is_integer:
            kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
            lp.integrality_ = [kinds[flag] for flag in self.region.integer.tolist()]
        if self.model.passModel(lp) == highspy.HighsStatus.kError:
            raise SolveError("HiGHS cannot take the model's coefficients. Rescale its rows or variables.")

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        width = self.region.width
        self.model.changeColsBounds(width, self._columns, lower[:width], upper[:width])
        if hasattr(self.model, "changeRowsBounds"):  # from highspy 1.13
            self.model.changeRowsBounds(len(self._rows), self._rows, lower[width:], upper[width:])
        else:
            for row in self._rows.tolist():
                self.model.changeRowBounds(row, lower[width + row], upper[width + row])

    def _run(self, cost: Array, start: Array | None = None) -> Any:
        self.model.changeColsCost(len(cost), self._columns, cost * _COST_SCALE)
        if self.is_integer:
            # The last sample's solution would be taken as a start, and would decide ties.
            self.model.clearSolver()
            if start is not None:
                solution = highspy.HighsSolution()
                solution.col_value = start
                self.model.setSolution(solution)
        spent = 0.0 if self.is_integer else self.model.getRunTime()
        self.model.setOptionValue("time_limit", spent + max(self._deadline - time.monotonic(), 0.0))
        self.model.run()
        if self._ctrl_c.pressed:
            raise KeyboardInterrupt
        if not self.is_integer and self.model.getModelStatus() != _Status.kOptimal:
            self.model.clearSolver()
            self.model.run()
        return self.model.getModelStatus()

    def _diagnose(self, sample: int, cost: Array, status: Any) -> Point:
        """Settle a solve that found no optimum by two that cannot be unbounded."""
        feasibility = self._run(np.zeros_like(cost))
        if feasibility in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
            raise InfeasibleError
        if feasibility == _Status.kOptimal and np.isinf(np.stack(self._bounds(sample))[:, : len(cost)]).any():
            self._rays = self._rays or Highs(self.region.recession_box())
            ray = self._rays.solve(sample, cost).x
            if cost @ ray < 0:
                return Point(ray, unbounded=True)
        raise SolveError(
            f"HiGHS ended with status '{self.model.modelStatusToString(status)}' on sample {sample}. "
            "Rescale the model so that its coefficients are closer in size."
        )

    def _break_ties(
        self, sample: int, x: Array, cost: Array, reduced: Array, tie_breaks: Sequence[Callable[[], Array]]
    ) -> Array:
        lower, upper = self._bounds(sample)
        face_lower, face_upper = lower, upper
        for tie_break in tie_breaks:
            at_lower = (reduced > _TIE) & np.isfinite(face_lower)
            at_upper = (reduced < -_TIE) & np.isfinite(face_upper)
            face_lower, face_upper = (
                np.where(at_upper, face_upper, face_lower),
                np.where(at_lower, face_lower, face_upper),
            )
            if (at_lower | at_upper).sum() >= self.region.width:
                break
            self._set_bounds(face_lower, face_upper)
            if self._run(tie_break()) != _Status.kOptimal:
                # The face is unbounded that way. A cold solve at least depends on no other sample.
                self.model.clearSolver()
                if self._run(np.zeros_like(cost)) == _Status.kOptimal:
                    x = np.array(self.model.getSolution().col_value)
                break
            solution = self.model.getSolution()
            x = np.array(solution.col_value)
            reduced = np.array(solution.col_dual + solution.row_dual) / _COST_SCALE
        self._set_bounds(lower, upper)
        return x

    def _break_integer_tie(self, x: Array, cost: Array, tie_breaks: Sequence[Callable[[], Array]]) -> Array:
        for tie_break in tie_breaks:
            best = cost @ x + _TIE * (np.abs(cost) @ np.abs(x))
            self.model.addRow(-np.inf, best * _COST_SCALE, len(cost), self._columns, cost * _COST_SCALE)
            if self._run(tie_break()) == _Status.kOptimal:
                x = np.array(self.model.getSolution().col_value)
            self.model.deleteRows(1, np.array([len(self._rows)], dtype=np.int32))
        return x

    def _checked(self, sample: int, x: Array) -> Array:
        x = np.where(self.region.integer, np.round(x), x)
        if not self.region.take(np.array([sample])).holds(x[None], 1e-6)[0]:
            raise SolveError(
                f"HiGHS's solution of sample {sample} is infeasible once its integers are rounded. "
                "Make the model's big-M coefficients smaller."
            )
        return x
