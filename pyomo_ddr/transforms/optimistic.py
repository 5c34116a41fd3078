"""Optimistic SP (``lam < 0``), where the weights and the decisions pull the same way.

::

    minimise over w and y    L(w) - lam s mean_n obj(y_n; f_n)

This is bilinear. It is emitted as it stands for a global solver, and solved locally by alternating.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_ddr.problem.batch import Array
from pyomo_ddr.transforms.components import monomials, products, total
from pyomo_ddr.transforms.decisions import DecisionCopy, write_decisions
from pyomo_ddr.transforms.dual import entries
from pyomo_ddr.transforms.general import Outcome
from pyomo_ddr.transforms.record import Record, Solved
from pyomo_ddr.transforms.scratch import active_objective, active_rows, holding, scratch_model, variables_of

_MAX_ROUNDS = 200


def write_valuation(record: Record, share: Array) -> tuple[DecisionCopy, Any]:
    """Add the decisions, and return them with the bilinear expression of their value."""
    batch = record.task.batch
    copy = write_decisions(record.block, record.task)
    for i in () if record.task.relax else np.flatnonzero(batch.integer):
        for variable in copy.columns[i]:
            variable.domain = pyo.Integers
    terms = []
    for j, i, coefficients in entries(batch.M):
        amounts = monomials(share * coefficients, copy.columns[i])
        terms += [amount * f for amount, f in zip(amounts, record.predictions[j], strict=True)]
    for j in np.flatnonzero(batch.m.any(axis=0)):
        terms += products(share * batch.m[:, j], record.predictions[j])
    for i in np.flatnonzero(batch.c.any(axis=0)):
        terms += monomials(share * batch.c[:, i], copy.columns[i])
    return copy, total(terms, (share * batch.k).sum())


def alternate(record: Record, copy: DecisionCopy, solve: Callable[[Any], Outcome], tol: float) -> Solved:
    """Improve the decisions and the weights in turn, from the weights in the model, until neither gains."""
    model = record.model
    objective = active_objective(model)
    decisions = [variable for column in copy.columns for variable in column]
    chosen = set(map(id, decisions))
    weights = [variable for variable in variables_of(model) if id(variable) not in chosen]
    rows = [(row, {id(v) in chosen for v in identify_variables(row.expr)}) for row in active_rows(model)]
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
