"""Choose how to solve a model.

A training model is solved from its arrays if its only edits are limits on the weights. Any other model, and
one on which that fails, is solved as it is written.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import DDRError
from pyomo_ddr.transforms.forms.base import ConstrainedForm, Form
from pyomo_ddr.transforms.record import Record, Solved, find_record
from pyomo_ddr.transforms.solving.cutting import solve_with_cuts
from pyomo_ddr.transforms.solving.limits import read_weight_limits
from pyomo_ddr.transforms.solving.run import Run
from pyomo_ddr.transforms.solving.structured import solve_from_arrays
from pyomo_ddr.transforms.writing.cuts import IntegerCuts


def solve(model: BlockData, run: Run) -> Solved:
    """Solve `model`. A training model's solution is left in its variables, and any other's in `run`."""
    record = find_record(model)
    if record is None:
        return run.as_written(model)
    form, edits = record.current_form(), record.edits()
    if not form.is_convex:
        return form.solve_locally(record, record.task.trainer(), run.general, run.tol)

    with record.growing(edits):
        if run.method == "auto" and (solved := _try_arrays(record, form, edits, run)):
            return solved
        if isinstance(record.dual, IntegerCuts):
            solved = solve_with_cuts(record, form, record.dual, run)
        else:
            solved = run.as_written(model)
    if solved.has_point and run.outcome and record.row is not None:
        read_lam(record, form, run.outcome.duals, solved)
    return solved


def _try_arrays(record: Record, form: Form, edits: set[str], run: Run) -> Solved | None:
    """Solve a training model from its arrays, or log why that cannot be done."""
    limits = read_weight_limits(record, edits) if edits else None
    if edits and limits is None:
        run.log(f"solving the model as written, because of edits to {', '.join(sorted(edits))}")
        return None
    if not record.task.linear:
        return None
    if edits:
        run.log(f"taking the edits to {', '.join(sorted(edits))} as limits on the weights")
    try:
        return solve_from_arrays(record, form, record.trainer(limits), run)
    except DDRError as error:
        run.log(f"solving the model as written, because the fast path failed: {error}")
        return None


def read_lam(record: Record, form: Form, duals: Any, solved: Solved) -> None:
    """Set ``solved.lam`` from the multiplier of the form's row, if it has one in the weights."""
    if isinstance(form, ConstrainedForm) and record.loss is not None and record.row in duals:
        solved.lam = form.lam_from_dual(record, duals[record.row])
        solved.saturated = solved.lam is None
