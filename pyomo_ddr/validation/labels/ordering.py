"""Puts labelled tables in the order of a Param's entries, and warns where an order is in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, warn
from pyomo_ddr.programme.labels import Label, listing
from pyomo_ddr.validation.cells.advice import long_format_advice
from pyomo_ddr.validation.labels.items import items_by_label
from pyomo_ddr.validation.labels.matching import count_matches, match_all, match_labels
from pyomo_ddr.validation.rows import is_whole
from pyomo_ddr.validation.tables import Table

# A gain of this many standard errors counts as clear.
_CLEAR_GAIN = 2


def by_label(table: Table, labels: Sequence[Label]) -> Table:
    """Return a table with one column for each label, in their order."""
    _refuse_transposed(table, labels)
    try:
        return _by_label(table, labels)
    except InputError as error:
        raise InputError(f"{error}{long_format_advice(table)}") from None


def warn_of_reordering(outcomes: Table, features: Table, outputs: Sequence[Label], *, scored: bool) -> None:
    """Warn of what goes wrong because training put the columns of ``Z`` in another order.

    `scored` says that an estimator is being fitted, which scikit-learn's scorers may be used on.
    """
    if not outcomes.was_reordered:
        return
    risks = []
    if features.values.ndim == 3 and features.items is None:
        risks.append("The items of X have no labels, so they are read in that order, and not in that of Z.")
    if scored:
        risks.append(
            "predict() returns that order, so scikit-learn's scorers, such as r2_score, would pair the wrong "
            "columns; score() and pyomo_ddr.metrics pair the right ones."
        )
    if risks:
        assert outcomes.columns is not None and outcomes.order is not None
        in_order = listing(outcomes.columns[place] for place in outcomes.order)
        warn(
            f"The columns of Z were reordered to follow problem.outputs "
            f"({listing((label.name for label in outputs), 3)}). {' '.join(risks)} Put the columns of Z in "
            f"the order {in_order}."
        )


def doubt_order(bare: Table, frame: Table) -> None:
    """Warn unless a table without labels clearly fits a reordered frame better than the frame as given."""
    if bare.order is not None or frame.order is None or not frame.was_reordered:
        return
    as_given = frame.values.take(np.argsort(frame.order), axis=1)
    gain = ((bare.values - as_given) ** 2 - (bare.values - frame.values) ** 2).sum(axis=1)
    if gain.mean() <= _CLEAR_GAIN * gain.std() / len(gain) ** 0.5:
        warn(
            f"The result may be wrong: {bare.name} has no labels, so it is read in the order of "
            f"problem.outputs, but the columns of {frame.name} are in another. A regressor from another "
            "package predicts in the order of the frame that it was trained on. Put the frame's columns in "
            "the order of problem.outputs before training it, or label its predictions."
        )


def predicts_in_order(predictor: Any) -> bool:
    """Tell whether a predictor is one of ours, also inside a scikit-learn pipeline or search."""
    if not hasattr(type(predictor), "predict"):
        return False  # a table of predictions, whose columns could be called anything
    if hasattr(predictor, "best_estimator_"):
        return predicts_in_order(predictor.best_estimator_)
    if hasattr(predictor, "steps"):
        return predicts_in_order(predictor.steps[-1][1])
    return hasattr(predictor, "decide")


def _by_label(table: Table, labels: Sequence[Label]) -> Table:
    given = table.values.shape
    if len(given) == 1:
        # A series' name says little: one column cannot be in the wrong order.
        table = table.as_one_column()._replace(columns=None) if len(labels) == 1 else table.as_one_row()
    elif len(given) > 2 and (sets := _index_sets(labels, given[1:])):
        return _flattened(table, sets)
    if table.columns is not None and (len(given) == 2 or given == (len(labels),)):
        order = match_labels(table.columns, labels, table.name)
        table = table._replace(values=table.values.take(order, axis=1), order=order)
    if table.values.shape[1:] != (len(labels),):
        raise InputError(
            f"{table.name} has shape {given}, and needs (N, {len(labels)}): a row for each sample, and a "
            f"column for each of {listing(label.name for label in labels)}."
        )
    return table


def _refuse_transposed(table: Table, labels: Sequence[Label]) -> None:
    """Refuse a table whose rows carry the labels, while its columns do not."""
    if table.rows is None or table.values.ndim != 2 or len(table.rows) != len(labels):
        return
    if table.values.shape[1] == len(labels) and all(map(is_whole, table.rows)):
        return  # they may well number the samples
    if match_all(list(table.rows), labels) is not None and not count_matches(table.columns or [], labels):
        raise InputError(
            f"{table.name} has shape {table.values.shape}, with the labels {listing(table.rows)} on its "
            f"rows, and needs (N, {len(labels)}), with a row for each sample. Transpose it, with .T."
        )


def _index_sets(labels: Sequence[Label], shape: tuple[int, ...]) -> list[list[Label]] | None:
    """Return the sets that index a Param, if the labels run over their product and it has this shape."""
    indices = [label.index for label in labels]
    if any(len(index) != len(shape) for index in indices):
        return None
    sets = [list(dict.fromkeys(values)) for values in zip(*indices, strict=True)]
    if tuple(map(len, sets)) != shape or np.prod(shape) != len(labels) or list(product(*sets)) != indices:
        return None
    return [[Label(labels[0].component, (value,), str(value)) for value in members] for members in sets]


def _flattened(table: Table, sets: Sequence[Sequence[Label]]) -> Table:
    """Turn each sample's grid of values into a row, matching each labelled axis to its set."""
    order = None
    if table.columns is not None:
        if len(sets) > 2 or (count_matches(table.columns, sets[0]) > count_matches(table.columns, sets[1])):
            raise InputError(
                f"The last axis of {table.name} has the labels {listing(table.columns)}, and needs "
                f"{listing(label.name for label in sets[-1])}. Put the axes in the order of the Param's sets."
            )
        table = table._replace(
            values=table.values.take(match_labels(table.columns, sets[1], table.name), axis=2)
        )
    table = items_by_label(table, sets[0])
    values = table.values.reshape(len(table.values), -1)
    if table.columns is not None or table.items is not None:
        order = range(values.shape[1])  # marks the table as labelled
    return Table(table.name, values, None, table.rows, order)
