"""`convert`: from a solved form to an equivalent one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from pyomo_ddr.errors import InputError
from pyomo_ddr.transforms.edits import name_in
from pyomo_ddr.transforms.emission import emit
from pyomo_ddr.transforms.forms.base import Form
from pyomo_ddr.transforms.forms.registry import FORMS, form_named
from pyomo_ddr.transforms.reading.policy import warn_about
from pyomo_ddr.transforms.reading.solution import Solution, read_solution
from pyomo_ddr.transforms.record import record_of
from pyomo_ddr.transforms.scratch import variables_of


def convert(solved: Any, form: str, *, space: str = "auto") -> pyo.ConcreteModel:
    """Write the model of another form that has the same optimal weights as a solved one.

    DDR, Robust-DDR and JERO-Like convert into each other, as do SP and JERO. Bounds, rows and other edits
    on the weights carry over, and so does a prediction model of your own.

    Parameters
    ----------
    solved : ConcreteModel
        A solved training model. It is not changed.
    form : {"ddr", "robust", "jero_like", "rddr", "sp", "jero"}
        The form to write, with the matching ``lam``, ``rho`` or ``tau``, and the same ``mu``.
    space : {"auto", "weights", "decisions"}, default "auto"
        As for `transform`. An edited model stays in the weights.

    Returns
    -------
    ConcreteModel
        A new, unsolved model.

    Raises
    ------
    InputError
        If the model is not solved, has no equivalent of that form, or has an edit that cannot carry over.
    """
    chosen, record = form_named(form), record_of(solved)
    source = record.form
    if not source.has_equivalents or record.task.loss.residual.is_zero:
        raise InputError(
            "The equivalences need a loss, no anchor and lam >= 0, so this model has no other form."
        )
    if chosen.family != source.family:
        family = dict.fromkeys(each.name for each in FORMS.values() if each.family == source.family)
        raise InputError(
            f"A model of form {source.name!r} converts to {' or '.join(map(repr, family))}, not {form!r}."
        )
    chosen.check_space(space)

    solution = read_solution(solved)
    rewritten = record.task.linear and not solution.edits
    if not rewritten:
        _check_edits_carry(solution, space)
    warn_about(solution)
    target = chosen(matching_level(solution, chosen), source.mu, space=space)
    if rewritten:
        return emit(record.task, record.trainer(), target)
    return _swap_form(solved, replace(target, space="weights"), solution.least_loss)


def matching_level(solution: Solution, form: type[Form]) -> float:
    """Return the ``lam``, ``rho`` or ``tau`` at which another form has the solution's weights."""
    level = form.matching_level(solution)
    if level is None:
        raise InputError(
            f"This solution has no matching {form.level_name}: rho has saturated, or the model is not "
            f"convex. Call transform with a {form.level_name} of your choice."
        )
    return float(level)


def _check_edits_carry(solution: Solution, space: str) -> None:
    record, edits = solution.record, solution.edits
    if record.loss is None:
        raise InputError(
            f"The edits to {', '.join(sorted(edits))} concern the decisions, and have no counterpart in "
            "another form. Convert the unedited model, or edit one written with space='weights'."
        )
    if record.touches(edits, *(part for part in record.form_parts if part.ctype is not pyo.Param)):
        raise InputError(
            "The objective, or the row that holds rho or tau, was edited, and another form has no place for "
            "that. Put a penalty into the Expression `loss` instead, where it carries over."
        )
    if space == "decisions":
        raise InputError("Edits on the weights, and your own prediction model, need space='weights'.")


def _swap_form(solved: Any, form: Form, least_loss: float | None) -> pyo.ConcreteModel:
    """Copy the model with all its edits, and replace only the objective and the form's row."""
    model = solved.clone()
    record = record_of(model)
    for part in record.form_parts:
        record.emitted.pop(name_in(model, part))
        part.parent_block().del_component(part)
    record.form, record.form_parts, record.row, record.solved = form, [], None, None
    form.write_in_weights(record, record.trainer(), least_loss)
    record.accept(*record.form_parts)
    for variable in variables_of(model):
        if not variable.fixed:
            variable.set_value(None)
    return model
