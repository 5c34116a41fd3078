"""Matches the rows of per-item features, one table for each sample, to the outputs' labels."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.labels import Label, listing
from pyomo_ddr.validation.labels.matching import count_matches, match_all, match_labels
from pyomo_ddr.validation.rows import at_levels, choices_of_levels, constant_levels, is_whole
from pyomo_ddr.validation.tables import Table


def items_by_label(table: Table, labels: Sequence[Label]) -> Table:
    """Put the rows of each sample's table in the order of the labels, as the columns of ``Z`` are.

    Where the rows carry no labels, the result has no `items`.
    """
    items = item_labels(table, labels)
    if items is None or _run_through_all_samples(items):
        return table._replace(items=None)
    _refuse_swapped_axes(table, items[0], labels)
    values = table.values.copy()
    orders: dict[tuple[Any, ...], list[int] | None] = {(): None}
    for sample, rows in enumerate(items):
        if rows not in orders:
            is_position = _give_position(rows, labels, is_only_sample=len(items) == 1)
            name = f"{table.name}[{sample}]"
            orders[rows] = None if is_position else match_labels(rows, labels, name, axis="row")
        if orders[rows] is not None:
            values[sample] = values[sample, orders[rows]]
    is_labelled = any(order is not None for order in orders.values())
    return table._replace(values=values, items=items if is_labelled else None)


def item_labels(table: Table, labels: Sequence[Label]) -> list[tuple[Any, ...]] | None:
    """Return the row labels of each sample's table, without the levels that name the sample."""
    if table.items is None or all(rows is None for rows in table.items):
        return None
    items = [() if rows is None else tuple(rows) for rows in table.items]
    constant = constant_levels(table.items)
    if not constant:
        return items
    # After groupby("day") the day is constant within a frame, but so may be a part of the Param's index.
    choices = choices_of_levels(len(items[0][0]), constant)
    kept = max(choices, key=lambda each: count_matches([at_levels(row, each) for row in items[0]], labels))
    return [tuple(at_levels(row, kept) for row in rows) for rows in items]


def _refuse_swapped_axes(table: Table, rows: tuple[Any, ...], labels: Sequence[Label]) -> None:
    are_names = any(isinstance(row, str) for row in rows) and not count_matches(rows, labels)
    if are_names and table.columns is not None and match_all(table.columns, labels) is not None:
        raise InputError(
            f"Each sample of {table.name} has the items {listing(table.columns)} on its columns, and needs "
            "them on its rows. Swap the last two axes."
        )


def _run_through_all_samples(items: Sequence[tuple[Any, ...]]) -> bool:
    """Tell whether the labels are the row numbers or times of one long frame that was cut into samples."""
    every = [row for rows in items for row in rows]
    if len(items) == 1 or len(set(every)) < len(every):
        return False
    return all(is_whole(row) or isinstance(row, datetime.date) for row in every)


def _give_position(rows: tuple[Any, ...], labels: Sequence[Label], *, is_only_sample: bool) -> bool:
    """Tell whether one sample's labels are not the outputs', and only count its rows or tell the time."""
    if all(map(is_whole, rows)):
        are_consecutive = all(later == earlier + 1 for earlier, later in pairwise(rows))
        return are_consecutive and (rows[0] == 0 or is_only_sample) and match_all(rows, labels) is None
    are_times = all(isinstance(row, datetime.date) for row in rows)
    return are_times and list(rows) == sorted(rows) and not count_matches(rows, labels)
