"""DDR, and with it SP and SPO+.

::

    minimise  L(w) - lam s v(w)
    minimise  L(w) + lam s (mean_n obj(y*(z_n); b_n) - v(w))      with the anchor
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.programme.batch import row_dot
from pyomo_ddr.training.trainer import Fit, Trainer
from pyomo_ddr.transforms.data import FormSettings
from pyomo_ddr.transforms.record import Record
from pyomo_ddr.transforms.writing.components import products, total


def write_in_weights(record: Record, trainer: Trainer, least_loss: float | None) -> None:
    """Add the objective ``V``."""
    lam, sense = record.add_level(), record.task.batch.sense
    penalty = -record.valuation
    if record.form.anchor:
        penalty = record.add("anchor", pyo.Expression(expr=_anchor(record, trainer))) - record.valuation
    body = record.loss + lam * penalty if sense > 0 else record.loss - lam * penalty
    record.objective = record.add("objective", pyo.Objective(expr=body), top=True)


def _anchor(record: Record, trainer: Trainer) -> Any:
    batch, mu, Y = record.task.batch, record.form.mu, trainer.true_decisions
    exposure = batch.sense * batch.exposure(Y)
    slopes = (1 - mu) * trainer.share[:, None] * exposure
    terms = []
    for column, slope in zip(record.predictions, slopes.T, strict=True):
        used = np.flatnonzero(slope)
        terms += products(slope[used], [column[n] for n in used])
    constants = row_dot(exposure, record.task.known_blend(mu)) + batch.sense * batch.known_cost(Y)
    return total(terms, trainer.share @ constants)


def fit(trainer: Trainer, form: FormSettings, **limits: Any) -> Fit:
    """Solve the form from its arrays."""
    return trainer.fit(form.level, form.mu, form.anchor, **limits)
