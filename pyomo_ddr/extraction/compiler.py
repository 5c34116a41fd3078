"""Compiles a Pyomo block, or a function that builds one, to a `Programme`: read, reformulate, assemble."""

from __future__ import annotations

from typing import Any

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.assembly import assemble
from pyomo_ddr.extraction.builder.drafting import draft_from_builder
from pyomo_ddr.extraction.components import check_block
from pyomo_ddr.extraction.draft import Draft
from pyomo_ddr.extraction.polynomials import outputs_of
from pyomo_ddr.extraction.reading.blocks import read_block
from pyomo_ddr.extraction.reading.roles import check_used, read_roles
from pyomo_ddr.extraction.reformulation.alternatives import merge_conditional_definitions
from pyomo_ddr.extraction.reformulation.big_m import linearise_conditional_rows
from pyomo_ddr.extraction.reformulation.coefficients import predict_coefficients
from pyomo_ddr.extraction.reformulation.definitions import substitute_predicted_rows
from pyomo_ddr.programme.programme import Programme


def extract(block: Any, predicted: Any, known: Any = ()) -> Programme:
    """Compile the active part of a block, or say why it cannot be."""
    check_block(block)
    reader = read_block(block, *read_roles(block, predicted, known))
    _move_costs_to_objective(reader.draft)
    predict_coefficients(reader)
    in_objective = reader.predicted_in_objective | outputs_of(reader.draft.objective)
    check_used(reader.predicted, in_objective, "predicted")
    check_used(reader.known, reader.walker.met_known, "known")
    return _finish(reader.draft)


def extract_from_builder(build: Any, predicted: Any, known: Any) -> Programme:
    """Compile the models that a function builds from its predicted and known arguments."""
    draft = draft_from_builder(build, predicted, known)
    _move_costs_to_objective(draft)
    labels = draft.outputs
    in_objective = {labels[output].component for output in outputs_of(draft.objective)}
    for name, _ in draft.predicted:
        if name not in in_objective:
            raise InputError(
                f"The predicted argument {name!r} does not reach the objective. Remove it from predicted=."
            )
    return _finish(draft)


def _move_costs_to_objective(draft: Draft) -> None:
    merge_conditional_definitions(draft)
    substitute_predicted_rows(draft)


def _finish(draft: Draft) -> Programme:
    linearise_conditional_rows(draft)
    return assemble(draft)
