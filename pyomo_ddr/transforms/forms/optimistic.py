"""Optimistic SP (``lam < 0``), where the weights and the decisions pull the same way.

::

    minimise over w and y    L(w) - lam s mean_n obj(y_n; f_n)

This is bilinear. It is emitted as it stands for a global solver, and solved locally by alternating.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.record import Record, Solved
from pyomo_ddr.transforms.scratch import active_objective, active_rows, holding, scratch_model, variables_of
from pyomo_ddr.transforms.solving.general import ModelSolution
from pyomo_ddr.transforms.writing.components import monomials, products, total
from pyomo_ddr.transforms.writing.decisions import DecisionCopy, whitened_features, write_decisions
from pyomo_ddr.transforms.writing.dual import entries

_MAX_ROUNDS = 200


def write_valuation(record: Record, share: Array) -> tuple[DecisionCopy, Any]:
    """Add the decisions, and return them with the bilinear expression of their value."""
    batch = record.task.batch
    copy = write_decisions(record.block, record.task)
    for i in () if record.task.relax else np.flatnonzero(batch.integer).tolist():
        for variable in copy.columns[i]:
            variable.domain = pyo.Integers
    terms = []
    for j, i, coefficients in entries(batch.M):
        amounts = monomials(share * coefficients, copy.columns[i])
        terms += [amount * f for amount, f in zip(amounts, record.predictions[j], strict=True)]
    for j in np.flatnonzero(batch.m.any(axis=0)).tolist():
        terms += products(share * batch.m[:, j], record.predictions[j])
    for i in np.flatnonzero(batch.c.any(axis=0)).tolist():
        terms += monomials(share * batch.c[:, i], copy.columns[i])
    return copy, total(terms, (share * batch.k).sum())


def write_search_box(record: Record, trainer: Trainer) -> None:
    """Add ``search_box``: limits on the weights, without which global solvers find no bound.

    For the squared loss the optimum is ``w0 + lam / 2 * H^-1 g``, and ``g`` is bounded if the exposures are.
    The box is twice as wide as that requires.
    """
    task, batch = record.task, record.task.batch
    if not task.loss.residual.is_squared or not trainer.unique or record.linear is None:
        return
    largest, relaxed = np.zeros((batch.size, task.Z.shape[1])), Oracle(batch, relax=True)
    for j, sign in product(range(largest.shape[1]), (1, -1)):
        direction = np.zeros_like(largest)
        direction[:, j] = sign
        answer = relaxed.minimise(batch.M.transposed_times(direction), np.arange(batch.size))
        if answer.unbounded.any():
            return
        largest[:, j] = np.maximum(largest[:, j], np.abs(batch.exposure(answer.y)[:, j]))
    lengths = np.linalg.norm(whitened_features(task, trainer), axis=-1).reshape(batch.size, -1)
    reach = ((lengths * largest).sum() or 1.0) * np.linalg.norm(trainer.inverse_root, axis=1)

    coef, intercept = trainer.baseline
    centres = np.column_stack([np.atleast_2d(coef), np.atleast_1d(intercept)]).tolist()
    record.block.search_box = box = pyo.ConstraintList()
    for weights, last, row in zip(record.linear.weights, record.linear.intercepts, centres, strict=True):
        # Without an intercept, `reach` ends before it.
        for variable, centre, width in zip([*weights, last], row, reach.tolist(), strict=False):
            box.add((centre + width * record.level, variable, centre - width * record.level))


def check_inside_search_box(record: Record) -> None:
    """Refuse values that rest on ``search_box``, which edits can make too small."""
    for row in record.block.component_data_objects(pyo.Constraint, active=True, descend_into=False):
        if row.parent_component().local_name == "search_box" and row.slack() < 1e-4 * (row.ub - row.lb):
            raise InputError(
                f"{row.body} rests on ddr.search_box, which was derived for the unedited model. "
                "Deactivate it, give the weights bounds of your own, and solve again."
            )


def alternate(
    record: Record, copy: DecisionCopy, solve: Callable[[Any], ModelSolution], tol: float
) -> Solved:
    """Improve the decisions and the weights in turn, from the weights in the model, until neither gains."""
    model = record.model
    objective = active_objective(model)
    decisions = [variable for column in copy.columns for variable in column]
    chosen = set(map(id, decisions))
    weights = [variable for variable in variables_of(model) if id(variable) not in chosen]
    own_rows = active_rows(model, without=[record.block.component("search_box")])
    rows = [(row, {id(v) in chosen for v in identify_variables(row.expr)}) for row in own_rows]
    steps = [
        (
            scratch_model(
                objective.expr, objective.sense, [row.expr for row, sides in rows if side in sides]
            ),
            held,
        )
        for side, held in ((True, weights), (False, decisions))
    ]
    last = math.inf
    for _ in range(_MAX_ROUNDS):
        for step, held in steps:
            with holding(held):
                outcome = solve(step)
            if outcome.status != "optimal":
                # One side alone proves unboundedness, but not that the whole is infeasible.
                status = "error" if outcome.status == "infeasible" else outcome.status
                return Solved(
                    status, "alternation", False, f"A step of the alternation ended {outcome.status}."
                )
            outcome.load()
        if abs(last - outcome.objective) <= tol * abs(outcome.objective):
            return Solved(
                "local", "alternation", message="Optimistic SP is not convex: this optimum is local."
            )
        last = outcome.objective
    return Solved("iteration limit", "alternation")
