"""Read a solved training model, whichever solver solved it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.edits import changes
from pyomo_ddr.transforms.forms.base import ConstrainedForm, Form
from pyomo_ddr.transforms.reading.audit import audit, least_loss_as_edited
from pyomo_ddr.transforms.record import Record, Solved, record_of
from pyomo_ddr.transforms.scratch import active_objective, keeping_values, variables_of
from pyomo_ddr.transforms.writing.components import read
from pyomo_ddr.transforms.writing.decisions import shifted_weights

#: A larger relative gap than this is more than any solver's tolerance explains.
SUSPECT_GAP = 1e-4


@dataclass
class Solution:
    """What a solved model says. `weights` is None where the predictions are not our linear ones."""

    record: Record
    form: Form
    edits: set[str]
    status: str
    gap: float
    saturated: bool
    lam: float | None
    weights: tuple[Array, Any] | None
    predictions: Array | None = None
    loss: float = math.nan
    valuation: float = math.nan
    objective: float | None = None
    least_loss: float | None = None
    rho: float | None = None
    tau: float | None = None


def read_solution(model: Any) -> Solution:
    """Check that `model` holds a solution of itself, and read it."""
    record = record_of(model)
    form, edits, trainer = record.current_form(), record.edits(), record.trainer()
    with keeping_values(variables_of(model)):
        own = _own_solve(model, record)
        solved = own or audit(record, form, edits, trainer)
        solution = Solution(
            record, form, edits, solved.status, solved.gap, solved.saturated, solved.lam, None
        )
        if form.lam is not None:
            solution.lam = form.lam
        if record.loss is None:
            _read_decisions(solution, trainer, solved, trust=own is not None)
        else:
            _read_weights(solution, trainer)
        _evaluate(solution, trainer)
    if not own and solved.weights is not None and solved.lam is not None:
        # Whatever the form, its optimal weights minimise V at the matching lam.
        regulariser = solved.lam * record.task.batch.sense * solution.valuation
        objective = (solution.objective or 0.0) if form.anchor else solution.loss - regulariser
        # After an exact fit both terms may be mere rounding.
        size = max(abs(solution.loss) + abs(regulariser), solved.scale, trainer.loss_term.negligible)
        solution.gap += max(objective - solved.bound, 0.0) / size
    if not own and solution.gap > SUSPECT_GAP:
        solution.status = "not optimal"
    return solution


def _own_solve(model: BlockData, record: Record) -> Solved | None:
    """Return our solver's account of the model's values, or None if they come from elsewhere."""
    solved = record.solved
    if solved is None:
        return None
    # Fixing a variable changes its value too, but that is an edit, not another solver's work.
    pairs = zip(variables_of(model), solved.values, strict=False)
    if any(variable.value != value and not variable.fixed for variable, value in pairs):
        return None
    changed = changes(model, solved.state)
    if changed:
        raise InputError(
            f"The model has changed since it was solved ({', '.join(sorted(changed))}), so it must be solved "
            "first, again."
        )
    if not solved.has_point:
        kind = InputError if solved.status in ("infeasible", "unbounded") else SolveError
        raise kind(f"The model holds no solution, and must be solved first. {solved.describe()}")
    return solved


def _read_weights(solution: Solution, trainer: Trainer) -> None:
    record, task = solution.record, solution.record.task
    if record.linear and not solution.edits & {"prediction", "new_prediction"}:
        solution.weights = record.linear.read(task)
        if not solution.edits and task.at is None:
            solution.weights = trainer.least_norm(*solution.weights)
        solution.predictions = task.predict(*solution.weights)
    else:
        solution.predictions = read(record.predictions)


def _read_decisions(solution: Solution, trainer: Trainer, solved: Solved, *, trust: bool) -> None:
    """Find the worst-case weights of a form in the decisions."""
    record, form = solution.record, solution.form
    if solved.weights is not None and (trust or solved.saturated):
        solution.weights = solved.weights
        return
    assert record.copy is not None and isinstance(form, ConstrainedForm)
    gradient, length = record.copy.direction(record.task, trainer)
    if found := form.worst_case(record, length):
        radius, solution.lam = found
        solution.weights = shifted_weights(
            record.task, trainer, gradient * (radius / length if radius else 0.0)
        )
    elif solution.edits:
        raise InputError(
            "rho has saturated: the decisions' value does not depend on the weights, so they determine no "
            f"worst-case weights. Bring {form.level_name} closer to its value at the least-loss weights."
        )
    else:
        # Decisions with g = 0 do not point to any weights, so take one of the many from the search.
        fit = form.fit(trainer)
        solution.weights, solution.lam, solution.saturated = (fit.coef, fit.intercept), fit.lam, True
        if fit.status != "optimal":
            solution.status, solution.gap = fit.status, fit.gap


def _evaluate(solution: Solution, trainer: Trainer) -> None:
    """Fill in the loss, the valuation, V, and the levels of the equivalent forms."""
    record, form, edits = solution.record, solution.form, solution.edits
    exact = None
    if solution.weights is not None and (not edits or record.loss is None):
        exact = trainer.evaluate(*solution.weights, solution.lam or 0.0, form.mu, form.anchor)
    solution.loss = exact.loss if exact else pyo.value(record.loss)
    valuation = (
        _true_valuation(solution, trainer) if exact is None else math.nan if edits else exact.valuation
    )
    # On the edge of an unbounded region, rounding makes the true valuation infinite: take the model's own.
    solution.valuation = valuation if math.isfinite(valuation) else _stated_valuation(record, form)

    if form.lam is not None:
        usable = exact is not None and math.isfinite(exact.objective)
        solution.objective = exact.objective if exact and usable else pyo.value(_objective_in_use(record))
    elif solution.lam is not None:
        solution.objective = solution.loss - solution.lam * record.task.batch.sense * solution.valuation

    if not form.has_equivalents or record.task.loss.residual.is_zero:
        return
    if record.loss is not None and (edits or not record.task.linear):
        if record.touches(edits, record.objective, record.row) or not record.objective.active:
            return
        solution.least_loss = least_loss_as_edited(record)
    else:
        solution.least_loss = trainer.least_loss
    if solution.least_loss is not None:
        solution.rho = max(solution.loss - solution.least_loss, 0.0)
    solution.tau = solution.valuation
    if form.lam is None:
        setattr(solution, form.level_name, form.level)


def _objective_in_use(record: Record) -> Any:
    ours = record.objective
    return ours if ours.active and ours.parent_block() is not None else active_objective(record.model.model())


def _true_valuation(solution: Solution, trainer: Trainer) -> float:
    """Return ``v`` at the predictions, or NaN if the user changed its meaning or it is infinite."""
    record, batch, mu = solution.record, solution.record.task.batch, solution.form.mu
    if record.copy or any(name == "valuation" or name.startswith("ddr.") for name in solution.edits):
        return math.nan
    assert solution.predictions is not None
    blend = record.task.blend(solution.predictions, mu)
    answer = trainer.oracle.minimise_leniently(batch.cost(blend), np.arange(batch.size))
    return (
        math.nan
        if answer.unbounded.any()
        else float(trainer.valuation_share @ batch.objective(answer.y, blend))
    )


def _stated_valuation(record: Record, form: Form) -> float:
    if record.valuation is None and isinstance(form, ConstrainedForm):
        return form.stated_valuation(record)
    return pyo.value(record.valuation)
