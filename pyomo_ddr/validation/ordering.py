"""Puts labelled tables in the order of a Param's entries."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, warn
from pyomo_ddr.programme.labels import Label, listing
from pyomo_ddr.validation.matching import match_all, match_labels
from pyomo_ddr.validation.tables import Table


def by_label(table: Table, labels: Sequence[Label]) -> Table:
    """Return a table with one column for each label, in their order."""
    given = table.values.shape
    if len(given) == 1:
        # A series' name says little: one column cannot be in the wrong order.
        table = table.as_one_column()._replace(columns=None) if len(labels) == 1 else table.as_one_row()
    elif len(given) > 2 and table.columns is None and _is_grid(labels, given[1:]):
        table = table._replace(values=table.values.reshape(given[0], -1))
    if table.columns is not None and (len(given) == 2 or given == (len(labels),)):
        order = match_labels(table.columns, labels, table.name)
        table = table._replace(values=table.values.take(order, axis=1), order=order)
    if table.values.shape[1:] != (len(labels),):
        raise InputError(
            f"{table.name} has shape {given}, and needs (N, {len(labels)}): a row for each sample, and a "
            f"column for each of {listing(label.name for label in labels)}."
        )
    return table


def items_by_label(table: Table, labels: Sequence[Label]) -> Table:
    """Put the rows of each sample's frame in the order of the labels, where they carry those labels."""
    if table.items is None:
        return table
    values, orders = table.values.copy(), {}
    for sample, rows in enumerate(table.items):
        given = () if rows is None else tuple(rows)
        if given not in orders:
            orders[given] = match_all(given, labels)
        if orders[given] is not None:
            values[sample] = values[sample, orders[given]]
    return table._replace(values=values)


def doubt_order(bare: Table, frame: Table) -> None:
    """Warn unless a table without labels clearly fits a reordered frame better than the frame as given."""
    if bare.order is not None or frame.order is None or list(frame.order) == sorted(frame.order):
        return
    as_given = frame.values.take(np.argsort(frame.order), axis=1)
    gain = ((bare.values - as_given) ** 2 - (bare.values - frame.values) ** 2).sum(axis=1)
    if gain.mean() <= 2 * gain.std() / len(gain) ** 0.5:
        warn(
            f"The result may be wrong: {bare.name} has no labels, so it is read in the order of "
            f"problem.outputs, but the columns of {frame.name} are in another. A regressor from another "
            "package predicts in the order of the frame that it was trained on. Put the frame's columns in "
            "the order of problem.outputs before training it, or label its predictions."
        )


def predicts_in_order(predictor: Any) -> bool:
    """Tell whether a predictor is one of ours, also inside a scikit-learn pipeline or search."""
    if hasattr(predictor, "best_estimator_"):
        return predicts_in_order(predictor.best_estimator_)
    if hasattr(predictor, "steps"):
        return predicts_in_order(predictor.steps[-1][1])
    return hasattr(predictor, "decide")


def _is_grid(labels: Sequence[Label], shape: tuple[int, ...]) -> bool:
    """Tell whether the labels are those of one Param over a product of sets with these sizes."""
    indices = [label.index for label in labels]
    if any(len(index) != len(shape) for index in indices):
        return False
    axes = [list(dict.fromkeys(values)) for values in zip(*indices, strict=True)]
    sizes = tuple(map(len, axes))
    return sizes == shape and np.prod(sizes) == len(labels) and list(product(*axes)) == indices
