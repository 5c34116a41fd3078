"""Check values that another solver, or the user, left in a training model."""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.repn import generate_standard_repn

from pyomo_ddr.errors import InputError
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.forms.base import Form
from pyomo_ddr.transforms.record import Record, Solved
from pyomo_ddr.transforms.scratch import (
    active_objective,
    active_rows,
    scratch_model,
    settle_unused,
    variables_of,
)
from pyomo_ddr.transforms.solving.cutting import OTHER_SOLVERS_CUT_TOLERANCE
from pyomo_ddr.transforms.solving.routes import read_lam
from pyomo_ddr.transforms.solving.run import solve_if_convex
from pyomo_ddr.transforms.writing.cuts import IntegerCuts

# SCIP, the loosest of the usual solvers, stays within these.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-5
# Past this many variables, an edited model is not solved again only to measure its gap.
_RECHECK_LIMIT = 20_000


def audit(record: Record, form: Form, edits: set[str], trainer: Trainer) -> Solved:
    """Refuse values that are missing or infeasible; else measure them against an independent solve.

    For an unedited model, the result's `bound` is the least V, to within `gap` times `scale`.
    Variables that nothing uses get a value.
    """
    model = record.model
    variables = variables_of(model)
    # The user's own variables may have start values, so ours show best whether a solve has run.
    free = [v for v in variables_of(record.block) if not v.fixed] or [v for v in variables if not v.fixed]
    if free and all(variable.value is None for variable in free):
        raise InputError('The model must be solved first, as by pyo.SolverFactory("ddr").solve(model).')
    settle_unused(variables)
    _check_feasible(record, variables)
    if isinstance(record.dual, IntegerCuts) and form.lam != 0:
        _check_integer_gap(record, record.dual, trainer)

    form.check_values(record)
    if not form.is_convex:
        return Solved("unverified", "another solver")
    whole = model.model()
    if record.task.linear and not edits and whole is model:
        fit = form.fit_written(record, trainer)
        assert fit.outcome is not None
        solved = Solved(
            "optimal",
            "another solver",
            gap=fit.gap,
            bound=fit.objective,
            scale=fit.outcome.certificate.scale,
            lam=fit.lam,
            saturated=fit.saturated,
        )
        solved.weights = (fit.coef, fit.intercept)
        return solved

    needs_dual = record.loss is not None and record.row is not None
    outcome = solve_if_convex(whole) if needs_dual or len(variables) <= _RECHECK_LIMIT else None
    solved = Solved("unverified", "another solver")
    duals = outcome.duals if outcome else whole.component("dual") or {}
    if outcome:
        objective = active_objective(whole)
        excess = int(objective.sense) * (pyo.value(objective) - outcome.objective)
        size = max(abs(outcome.objective), abs(pyo.value(record.loss)) if record.loss is not None else 0.0)
        solved.status, solved.gap = "optimal", max(excess, 0.0) / (size if size > _ABSOLUTE else 1.0)
    read_lam(record, form, duals, solved)
    return solved


def least_loss_as_edited(record: Record) -> float | None:
    """Return the least loss under the user's own rows and bounds, or None if that problem is not convex."""
    ours = [*record.written, record.row]
    rows = [row.expr for row in active_rows(record.model, without=ours)]
    outcome = solve_if_convex(scratch_model(record.loss, pyo.minimize, rows))
    return outcome.objective if outcome else None


def _check_feasible(record: Record, variables: list[Any]) -> None:
    # A multiplier that should be 0 carries the rounding of the largest value, in any units.
    ours = ComponentSet(variables_of(record.block))
    noise = _RELATIVE * max((abs(variable.value or 0.0) for variable in variables), default=0.0)

    def size_of(variable: Any) -> float:
        return max(abs(variable.value), noise if variable in ours else 0.0)

    for variable in variables:
        if not variable.fixed:
            _check_within(variable, variable.value, variable.lb, variable.ub, size_of(variable))
    for row in active_rows(record.model):
        lower, body, upper = row.lb, pyo.value(row.body), row.ub
        if _excess(body, lower, upper) > _ABSOLUTE or math.isnan(body):
            terms = generate_standard_repn(row.body, quadratic=True)
            size = sum(
                abs(c) * size_of(v) for c, v in zip(terms.linear_coefs, terms.linear_vars, strict=True)
            )
            _check_within(row, body, lower, upper, max(size, abs(body), abs(terms.constant)))


def _excess(value: float, lower: float | None, upper: float | None) -> float:
    return max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper)


def _check_within(owner: Any, value: float, lower: float | None, upper: float | None, size: float) -> None:
    excess = _excess(value, lower, upper)
    if excess > _ABSOLUTE + _RELATIVE * size or math.isnan(value):
        raise InputError(
            f"The model's values break {owner.name} by {excess:.3g}, so they are no solution of it. If it "
            "was changed after the solve, or the solve failed, it must be solved first."
        )


def _check_integer_gap(record: Record, cuts: IntegerCuts, trainer: Trainer) -> None:
    gap = float(trainer.valuation_share @ cuts.separate(trainer.oracle, record.blend()).excess.clip(0))
    if gap > OTHER_SOLVERS_CUT_TOLERANCE:
        raise InputError(
            f"The model lacks cuts for this solution, which overstates the valuation by a relative gap of "
            f'{gap:.1e}. Solve it with SolverFactory("ddr"), or call add_cuts and solve again until it '
            "adds none."
        )
