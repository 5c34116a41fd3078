"""The fast path: solve a training model without reading its rows.

1. Train from the data that the model was written from, as `DDRRegressor` does.
2. Set the weights, and from them each sample's multipliers, cuts or decisions.
3. Check what training does not ensure: the limits on the weights, and the row that holds ``rho`` or ``tau``.
"""

from __future__ import annotations

import math

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.oracles.feasibility import FEASIBILITY_TOLERANCE, violations
from pyomo_ddr.training.trainer import Fit, Trainer, UnboundedError
from pyomo_ddr.training.weight_limits import InfeasibleLimitsError
from pyomo_ddr.transforms.forms.base import ConstrainedForm, Form
from pyomo_ddr.transforms.record import Record, Solved
from pyomo_ddr.transforms.scratch import keeping_values
from pyomo_ddr.transforms.solving.limits import check_meets_limits
from pyomo_ddr.transforms.solving.run import Run
from pyomo_ddr.transforms.writing.cuts import IntegerCuts

METHOD = "fast path"


def solve_from_arrays(record: Record, form: Form, trainer: Trainer, run: Run) -> Solved:
    """Solve a training model. A DDRError means that the general route should try instead."""
    try:
        fit = form.fit_written(record, trainer, tol=run.tol, time_limit=run.time_left())
    except UnboundedError as error:
        return Solved("unbounded", METHOD, False, str(error))
    except InfeasibleLimitsError as error:
        return Solved("infeasible", METHOD, False, str(error))
    except InputError as error:
        # A level out of reach can still leave the written model a solution, with its row slack.
        if form.lam is None or trainer.weight_limits is not None:
            raise
        return Solved("infeasible", METHOD, False, str(error))
    run.log(f"{fit.method}: {fit.status}, V = {fit.objective:.10g}, relative gap {fit.gap:.1e}")
    if fit.status not in ("optimal", "time limit"):
        raise SolveError(f"it ended {fit.status}, at a gap of {fit.gap:.1e}")

    try:
        _fill(record, form, trainer, fit)
    except SolveError as error:
        if fit.status == "optimal":
            raise
        message = f"Time ran out before there was a solution: {error}"
        return Solved(fit.status, fit.method, False, message, bound=record.no_bound())
    solved = Solved(fit.status, fit.method, gap=fit.gap, lam=fit.lam, saturated=fit.saturated)
    solved.weights = (fit.coef, fit.intercept)
    # Along a flat direction of the loss, the gap of an unfinished fit holds only near its weights.
    is_proven = fit.status == "optimal" or trainer.unique
    solved.bound = form.objective_bound(record, fit) if is_proven else record.no_bound()
    return solved


def _fill(record: Record, form: Form, trainer: Trainer, fit: Fit) -> None:
    """Set every variable from the fit, and raise a SolveError if the values do not satisfy the model."""
    task = record.task
    if math.isnan(fit.valuation) or (fit.status != "optimal" and math.isinf(fit.valuation)):
        raise SolveError("some sample has no optimal decision at these weights.")
    if record.copy and isinstance(form, ConstrainedForm):
        if not violations(task.batch, fit.y, integrality=False).feasible.all():
            raise SolveError("some sample's decision is not feasible.")
        form.fill_decisions(record, trainer, fit.y)
        return

    assert record.linear is not None and record.dual is not None
    if trainer.weight_limits is not None:
        check_meets_limits(trainer.weight_limits, fit)
    with keeping_values([variable for variable in record.linear.variables if variable.fixed]):
        record.linear.fill(task, fit.coef, fit.intercept)
    blend = task.blend(task.predict(fit.coef, fit.intercept), form.mu)
    if isinstance(record.dual, IntegerCuts):
        assert fit.outcome is not None
        sweep = fit.outcome.certificate.sweep
        record.dual.add_listed(fit.cuts or [])
        record.dual.add(np.arange(task.batch.size), sweep.y, sweep.unbounded)
        record.dual.fill(blend)
    else:
        record.dual.fill(task.batch, trainer.oracle, blend)
    if record.row is not None:
        _check_row(record, trainer)


def _check_row(record: Record, trainer: Trainer) -> None:
    """Refuse weights that miss the radius or the target, as an unfinished search on ``lam`` can leave."""
    lower, body, upper = record.row.to_bounded_expression(True)
    value = pyo.value(body)
    excess = max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper)
    if excess > FEASIBILITY_TOLERANCE * max(abs(value), trainer.loss_term.negligible):
        raise SolveError(f"the weights miss {record.row.name} by {excess:.3g}.")
