"""Robust-DDR: the best decisions against the worst weights whose loss is within ``rho`` of the least.

::

    in the weights      maximise  s v(w)   s.t.   L(w) - L(w0) <= rho
    in the decisions    minimise  J0(y) + (1 - mu) sqrt(rho) |g(y)|

Both objectives are emitted in the user's units, and their optimal value is ``tau``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.lam_search import fit_radius
from pyomo_ddr.training.trainer import Fit, Trainer
from pyomo_ddr.transforms.data import FormSettings
from pyomo_ddr.transforms.record import Record
from pyomo_ddr.transforms.writing.decisions import DecisionCopy, write_counterpart


def write_in_weights(record: Record, trainer: Trainer, least_loss: float | None) -> None:
    """Add the row ``radius``, and the valuation as the adversary's objective."""
    rho, sense = record.add_level(), record.task.batch.sense
    least_loss = trainer.least_loss if least_loss is None else least_loss
    least = record.add("least_loss", pyo.Param(mutable=True, initialize=float(least_loss)))
    record.row = record.add("radius", pyo.Constraint(expr=record.loss <= least + rho))
    record.objective = record.add("objective", pyo.Objective(expr=record.valuation, sense=-sense), top=True)


def write_in_decisions(record: Record, trainer: Trainer) -> DecisionCopy:
    """Add the decisions, and the cone that stands for the worst case over the weights."""
    rho, sense, block, mu = record.add_level(), record.task.batch.sense, record.block, record.form.mu
    copy = write_counterpart(block, record.task, trainer, mu)
    block.norm = pyo.Var(bounds=(0, None))
    block.cone = pyo.Constraint(expr=copy.squared_length() <= block.norm**2)
    worst_case = block.nominal + sense * (1 - mu) * rho**0.5 * block.norm
    record.objective = record.add("objective", pyo.Objective(expr=worst_case, sense=sense), top=True)
    return copy


def fit(trainer: Trainer, form: FormSettings, **limits: Any) -> Fit:
    """Solve the form from its arrays, by a search on ``lam``."""
    return fit_radius(trainer, form.level, form.mu, **limits)


def fill_decisions(record: Record, copy: DecisionCopy, trainer: Trainer, Y: Array) -> None:
    """Set every variable of the form in the decisions."""
    record.block.norm.set_value(float(np.linalg.norm(copy.fill(record.task, trainer, Y))))


def worst_case(record: Record, form: FormSettings, length: float) -> tuple[float, float] | None:
    """Return ``sqrt(rho)`` and ``lam`` from ``|g|``, or None where ``rho`` has saturated."""
    if form.level == 0:
        return 0.0, 0.0
    radius = math.sqrt(form.level)
    return (radius, 2 * radius / ((1 - form.mu) * length)) if length else None


def lam_from_dual(record: Record, form: FormSettings, dual: float) -> float | None:
    """Return ``lam`` from the multiplier of ``radius``, or None where that row does not bind."""
    if form.level == 0:
        return 0.0
    rounding = 1e-3 * form.level + 1e-7 * abs(record.row.ub)
    return 1 / abs(dual) if dual and record.row.uslack() <= rounding else None
