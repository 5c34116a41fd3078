"""JERO-Like, RDDR and JERO: the largest ``rho`` at which the worst case still meets the target ``tau``.

::

    in the weights      minimise  L(w)     s.t.   s v(w) >= s tau
    in the decisions    minimise  |g|^2    s.t.   s tau t - J0 = margin      over t >= 0 and t y

Any positive margin gives the same ``y``. It is set to ``s (tau - v(w0))``, which keeps ``t`` near 1.
"""

from __future__ import annotations

import math
from typing import Any

import pyomo.environ as pyo

from pyomo_ddr.errors import SolveError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.lam_search import fit_target
from pyomo_ddr.training.trainer import Fit, Trainer
from pyomo_ddr.transforms.data import FormSettings
from pyomo_ddr.transforms.record import Record
from pyomo_ddr.transforms.writing.components import relations
from pyomo_ddr.transforms.writing.decisions import DecisionCopy, nominal_blend, write_counterpart


def write_in_weights(record: Record, trainer: Trainer, least_loss: float | None) -> None:
    """Add the row ``target``, and the loss as the objective."""
    (reached,) = relations([record.add_level()], record.task.batch.sense, [record.valuation])
    record.row = record.add("target", pyo.Constraint(expr=reached))
    record.objective = record.add("objective", pyo.Objective(expr=record.loss), top=True)


def write_in_decisions(record: Record, trainer: Trainer) -> DecisionCopy:
    """Add the scaled decisions, the row ``target`` and the objective ``|g|^2``."""
    tau, sense, block, mu = record.add_level(), record.task.batch.sense, record.block, record.form.mu
    block.scale = pyo.Var(bounds=(0, None))
    copy = write_counterpart(block, record.task, trainer, mu, block.scale)
    margin = sense * (record.form.level - trainer.evaluate(*trainer.baseline, 0.0, mu).valuation)
    margin = float(margin) if 0 < margin < math.inf else abs(record.form.level) or 1.0
    record.row = record.add(
        "target", pyo.Constraint(expr=tau * block.scale - block.nominal == sense * margin)
    )
    record.objective = record.add("objective", pyo.Objective(expr=copy.squared_length()), top=True)
    return copy


def fit(trainer: Trainer, form: FormSettings, **limits: Any) -> Fit:
    """Solve the form from its arrays, by a search on ``lam``."""
    return fit_target(trainer, form.level, form.mu, **limits)


def fill_decisions(record: Record, copy: DecisionCopy, trainer: Trainer, Y: Array) -> None:
    """Set every variable of the form in the decisions."""
    task = record.task
    nominal = trainer.valuation_share @ task.batch.objective(Y, nominal_blend(task, trainer, record.form.mu))
    room = record.level.value - nominal
    if room * record.row.ub <= 0:
        raise SolveError("The target leaves no room at the least-loss weights.")
    copy.fill(task, trainer, Y, float(record.row.ub / room))


def worst_case(record: Record, form: FormSettings, length: float) -> tuple[float, float] | None:
    """Return ``sqrt(rho)`` and ``lam`` from the scaled ``|g|``, or None where ``rho`` has no limit."""
    if not length:
        return None
    radius = abs(record.row.ub) / ((1 - form.mu) * length)
    return radius, 2 * radius * max(record.block.scale.value, 0.0) / ((1 - form.mu) * length)


def lam_from_dual(record: Record, form: FormSettings, dual: float) -> float | None:
    """Return ``lam``, which is the multiplier of ``target``."""
    return abs(dual)
