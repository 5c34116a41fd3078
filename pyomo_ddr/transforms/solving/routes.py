"""Solve a model by the route that suits it, and leave the solution in its variables."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import DDRError, InputError, SolveError
from pyomo_ddr.training.trainer import Trainer, UnboundedError
from pyomo_ddr.transforms.forms.base import ConstrainedForm, Form
from pyomo_ddr.transforms.record import Record, Solved, find_record, record_of
from pyomo_ddr.transforms.scratch import (
    active_objective,
    active_rows,
    scratch_model,
    settle_unused,
    variables_of,
)
from pyomo_ddr.transforms.solving.general import ModelSolution, solve_general
from pyomo_ddr.transforms.writing.cuts import IntegerCuts

#: A cut is added when a sample's optimum is overstated by more than this, relative.
CUT_TOLERANCE = 1e-8


@dataclass
class Run:
    """One call of the solver: its settings, its clock, and the general route's last outcome."""

    method: str = "auto"
    tol: float = 1e-8
    time_limit: float | None = None
    tee: bool = False
    started: float = field(default_factory=time.monotonic)
    outcome: ModelSolution | None = None

    def time_left(self) -> float | None:
        """Return the seconds that remain, or None without a limit."""
        return (
            None if self.time_limit is None else max(self.time_limit - time.monotonic() + self.started, 0.0)
        )

    def general(self, model: BlockData) -> ModelSolution:
        """Solve any convex model, without loading its solution."""
        # The weights' error is about the root of the objective's, so aim past `tol`, and settle for it.
        for tol in (self.tol / 10, self.tol):
            outcome = solve_general(model, time_limit=self.time_left(), tee=self.tee, tol=tol)
            if outcome.status != "inaccurate":
                break
        return outcome

    def say(self, text: str) -> None:
        """Print a line of the log."""
        if self.tee:
            print(text)


def solve_if_convex(model: BlockData) -> ModelSolution | None:
    """Return the optimal outcome of a model, or None where the general route finds none."""
    try:
        outcome = Run().general(model)
    except DDRError:
        return None
    return outcome if outcome.status == "optimal" else None


def solve(model: BlockData, run: Run) -> Solved:
    """Solve `model`. Where there is a point, it is left in the variables."""
    record = find_record(model)
    if record is None:
        return _solve_as_written(model, run)
    form, edits, trainer = record.current_form(), record.edits(), record.task.trainer()
    if not form.is_convex:
        return form.solve_locally(record, trainer, run.general, run.tol)

    with record.growing(edits):
        if edits:
            run.say(f"ddr: solving the model as written, because of edits to {', '.join(sorted(edits))}")
        elif run.method == "auto" and record.task.linear:
            try:
                return _solve_from_arrays(record, form, trainer, run)
            except DDRError as error:
                run.say(f"ddr: solving the model as written, because the fast path failed: {error}")
        solved = _solve_as_written(model, run)
        if isinstance(record.dual, IntegerCuts):
            solved = _close_integer_gap(record, record.dual, trainer, run, solved)
    if solved.has_point and run.outcome:
        read_lam(record, form, run.outcome.duals, solved)
    return solved


def read_lam(record: Record, form: Form, duals: Any, solved: Solved) -> None:
    """Set ``solved.lam`` from the multiplier of the form's row, if it has one in the weights."""
    if isinstance(form, ConstrainedForm) and record.loss is not None and record.row in duals:
        solved.lam = form.lam_from_dual(record, duals[record.row])
        solved.saturated = solved.lam is None


def _solve_from_arrays(record: Record, form: Form, trainer: Trainer, run: Run) -> Solved:
    task = record.task
    try:
        fit = form.fit(trainer, tol=run.tol, time_limit=run.time_left())
    except InputError as error:
        if form.lam is None:
            raise
        return Solved(
            "unbounded" if isinstance(error, UnboundedError) else "infeasible", "fast path", False, str(error)
        )
    run.say(f"ddr: {fit.method}: {fit.status}, V = {fit.objective:.10g}, relative gap {fit.gap:.1e}")
    if fit.status == "stalled":
        raise SolveError(f"it stalled at a gap of {fit.gap:.1e}")

    if record.copy and isinstance(form, ConstrainedForm):
        form.fill_decisions(record, trainer, fit.y)
    elif record.linear and record.dual:
        record.linear.fill(task, fit.coef, fit.intercept)
        if isinstance(record.dual, IntegerCuts) and fit.cuts:
            record.dual.add_listed(fit.cuts)
        record.dual.fill(
            task.batch, trainer.oracle, task.blend(task.predict(fit.coef, fit.intercept), form.mu)
        )
    solved = Solved(fit.status, fit.method, gap=fit.gap, lam=fit.lam, saturated=fit.saturated)
    solved.weights = (fit.coef, fit.intercept)
    solved.bound = form.objective_bound(record, fit)
    return solved


def _solve_as_written(model: BlockData, run: Run) -> Solved:
    run.outcome = outcome = run.general(model)
    if not outcome.values and outcome.status != "optimal":
        return Solved(outcome.status, outcome.solver, has_point=False)
    outcome.load()
    if find_record(model):
        settle_unused(variables_of(model))
    gap = relative_gap(outcome.objective, outcome.bound)
    return Solved(outcome.status, outcome.solver, gap=gap, bound=outcome.bound)


def relative_gap(value: float, bound: float) -> float:
    """Return the distance between a value and its bound: relative, or absolute where both are about 0."""
    size = max(abs(value), abs(bound))
    return abs(value - bound) / (size if size > 1e-6 else 1.0) if math.isfinite(bound) else math.inf


def _close_integer_gap(
    record: Record, cuts: IntegerCuts, trainer: Trainer, run: Run, solved: Solved
) -> Solved:
    """Add the cuts that the solution breaks and solve again, until it breaks none."""
    while True:
        if solved.status == "unbounded":
            added = _cut_far_points(record, cuts, trainer, run)
        elif solved.has_point:
            added = cuts.add_violated(trainer.oracle, record.blend(), CUT_TOLERANCE)
        else:
            return solved
        run.say(f"ddr: {added} cuts added")
        if not added:
            return solved
        if solved.has_point and (solved.status == "time limit" or run.time_left() == 0):
            # With the true optima in place of the overstated ones, the objective is that of these weights.
            cuts.fill(record.task.batch, trainer.oracle, record.blend())
            solved.status, run.outcome = "time limit", None
            solved.gap = relative_gap(pyo.value(active_objective(record.model)), solved.bound)
            return solved
        solved = _solve_as_written(record.model, run)


def _cut_far_points(record: Record, cuts: IntegerCuts, trainer: Trainer, run: Run) -> int:
    """Add the cuts broken by the best predictions in a large box: too few cuts can look unbounded."""
    objective, size = active_objective(record.model), float(np.abs(record.task.Z).max()) or 1.0
    rows = [row.expr for row in active_rows(record.model)]
    for reach in (10 * size, 1e3 * size, 1e5 * size):
        box = [(-reach, f, reach) for column in record.predictions for f in column if not f.is_fixed()]
        outcome = run.general(scratch_model(objective.expr, objective.sense, rows + box))
        if outcome.values:
            outcome.load()
            settle_unused(variables_of(record.model))
            if added := cuts.add_violated(trainer.oracle, record.blend(), CUT_TOLERANCE):
                return added
    return 0


def add_cuts(solved: Any) -> int:
    """Add the cuts that a solution breaks, to a training model with integer decisions.

    ``SolverFactory("ddr")`` does this by itself. With another solver, solve again until no cut is added.

    Parameters
    ----------
    solved : ConcreteModel
        A training model with a solution in its variables.

    Returns
    -------
    int
        The number of cuts added. It is 0 when the valuation is exact, as it always is without cuts.

    Raises
    ------
    InputError
        If the model has not been solved.
    """
    record = record_of(solved)
    if not isinstance(record.dual, IntegerCuts):
        return 0
    if all(variable.value is None for variable in record.dual.optimum):
        raise InputError("The model must be solved first: cuts are found at its solution.")
    settle_unused(variables_of(solved))
    with record.growing(record.edits()):
        return record.dual.add_violated(record.task.trainer().oracle, record.blend(), 100 * CUT_TOLERANCE)
