"""Attach a form to a prediction model. Both `transform` and the plugins end here."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.oracle import check_feasible
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.limits import MAX_EMITTED_TERMS, check_size
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.data import FormSettings, TrainingData
from pyomo_ddr.transforms.forms import jero_like, optimistic, regularized, robust
from pyomo_ddr.transforms.record import Record
from pyomo_ddr.transforms.writing.components import add_named
from pyomo_ddr.transforms.writing.cuts import write_cuts
from pyomo_ddr.transforms.writing.dual import write_dual

#: The module that writes and solves a form, by the name of the form's level.
MODULES: MappingProxyType[str, Any] = MappingProxyType({"lam": regularized, "rho": robust, "tau": jero_like})


def as_problem(block: Any, predicted: Any, known: Any) -> Problem:
    """Return `block` if it is a Problem; else compile it, with the Params that `known` names as known."""
    if isinstance(block, Problem):
        if predicted is not None:
            raise InputError("A Problem already knows what is predicted. Leave predicted= out.")
        return block
    if predicted is None:
        raise InputError("Say which Params to predict, as in predicted=model.price, or pass a Problem.")
    if known is None or not isinstance(block, BlockData):
        return Problem(block, predicted)
    if not hasattr(known, "keys") or hasattr(known, "ctype"):
        raise InputError('known= holds values by the name of their Param, as in known={"demand": array}.')
    return Problem(block, predicted, [_known_param(block, key) for key in known])


def _known_param(block: BlockData, key: Any) -> Any:
    if not isinstance(key, str):
        return key
    params = list(block.model().component_objects(pyo.Param, descend_into=True))
    found = [p for p in params if p.name == key] or [
        p for p in params if key in (p.local_name, p.name.strip("'"))
    ]
    if len(found) != 1:
        raise InputError(
            f"known= has the key {key!r}, which names {len(found)} Params. Use a Param's full name."
        )
    return found[0]


def check_emitted_size(task: TrainingData) -> None:
    """Refuse a model that would be too large to write, in either space."""
    batch, (samples, outputs), features = task.batch, task.Z.shape, task.X.shape[-1] + 1
    copies = batch.size * (len(batch.A.rows) + len(batch.M.rows) + sum(batch.A.shape) + batch.A.shape[1])
    predictions = (samples + (0 if task.at is None else batch.size)) * outputs * features
    gram = task.loss.residual.is_squared * (1 if task.X.ndim == 3 else outputs) * features**2 // 2
    terms = copies + max(predictions + gram, batch.size * len(batch.M.rows) * features)
    route = "DDRRegressor trains on the same data without writing a Pyomo model."
    check_size("The emitted model", terms, MAX_EMITTED_TERMS, unit="terms", route=route)


def check_samples(task: TrainingData, trainer: Trainer) -> None:
    """Refuse a sample that is infeasible, or unbounded at its own outcome."""
    if not task.batch.shared_region:
        check_feasible(task.batch)
    if task.at is None and not trainer.oracle.bounded:
        # Finding the true decisions raises an error that names the unbounded sample.
        _ = trainer.true_decisions


def start_record(model: BlockData, task: TrainingData, form: FormSettings) -> Record:
    """Add the block ``ddr`` to a model, and return its record."""
    model.ddr = block = pyo.Block(concrete=True)
    block.samples = pyo.RangeSet(0, task.batch.size - 1)
    block.record = Record(task, form, block)
    return block.record


def attach_in_weights(record: Record, trainer: Trainer, least_loss: float | None = None) -> None:
    """Value the record's predictions, and tie that valuation to its loss in the way of its form."""
    block, task, model, share = record.block, record.task, record.model, trainer.valuation_share
    if record.form.optimistic:
        record.copy, valuation = optimistic.write_valuation(record, share)
    else:
        write = write_cuts if trainer.oracle.integer else write_dual
        record.dual, valuation = write(block, task, share, record.predictions, record.form.mu)
    home = block if hasattr(model, "valuation") else model
    record.valuation = add_named(home, "valuation", pyo.Expression(expr=valuation))
    record.written = list(block.component_objects(pyo.Constraint, descend_into=True))
    MODULES[record.form.level_name].write_in_weights(record, trainer, least_loss)
    if record.form.optimistic:
        optimistic.write_search_box(record, trainer)


def check_target(tau: float, sense: int, best: float, limit: float) -> bool:
    """Refuse a target outside the range from ``v(w0)`` to `limit`; tell whether it lies strictly inside."""
    rounding = 1e-9 * max(abs(end) for end in (tau, best, limit) if np.isfinite(end))
    if sense * (best - tau) > rounding:
        raise InputError(
            f"The target tau={tau:.10g} cannot be met: the best reachable target is {best:.10g}, the "
            f"valuation at the least-loss weights. Choose tau {'>=' if sense > 0 else '<='} {best:.10g}."
        )
    if sense * (tau - limit) > 100 * rounding:
        raise InputError(
            f"The target tau={tau:.10g} is out of reach: it is met at every rho, and no weights have that "
            f"valuation. Choose tau between {best:.10g} and {limit:.10g}."
        )
    return sense * (tau - best) > 100 * rounding and sense * (limit - tau) > 1000 * rounding
