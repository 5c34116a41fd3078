"""Turns arrays, lists and pandas or polars frames into finite floats, importing neither library."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.programme.limits import MAX_MAGNITUDE, check_cells

_NUMERIC = "biuf"


class Table(NamedTuple):
    """Finite floats, with the labels that came with them. A series has its name as its one column.

    `order` lists the given columns in the order that they were put in, and `items` the row labels of each
    sample's frame.
    """

    name: str
    values: Array
    columns: Sequence[Any] | None = None
    rows: Any = None
    order: Sequence[int] | None = None
    items: Sequence[Any] | None = None

    def as_one_row(self) -> Table:
        """Read a vector as one sample, whose row labels, if any, name its columns."""
        return Table(self.name, self.values[None], None if self.rows is None else list(self.rows))

    def as_one_column(self) -> Table:
        """Read a vector as one value for each sample."""
        return self._replace(values=self.values[:, None])


def check_table_size(data: Any, name: str) -> None:
    """Refuse a table that is too large, without reading it."""
    if isinstance(getattr(data, "shape", None), tuple):
        check_cells(name, math.prod(data.shape))


def read_table(data: Any, name: str) -> Table:
    """Return `data` as floats in C order, or name the first cell that is not a finite number."""
    if data is None:
        raise InputError(f"{name} is None. Pass an array or a frame with a row for each sample.")
    if hasattr(data, "collect_schema") and not hasattr(data, "to_numpy"):
        raise InputError(f"{name} is a lazy frame. Call collect() on it first.")
    if hasattr(data, "ctype"):
        raise InputError(
            f"{name} is the Pyomo component {data.name!r}. Pass numbers, as a Param's extract_values() gives "
            "them; from a training model, take ddr.policy(model)."
        )
    check_table_size(data, name)
    if isinstance(data, list | tuple) and data and (_is_frame(data[0]) or hasattr(data[0], "iloc")):
        return _stacked(data, name)
    columns = None
    if _is_frame(data):
        columns = list(data.columns)
    elif hasattr(data, "to_numpy") and isinstance(getattr(data, "name", None), str) and data.name:
        columns = [data.name]
    table = Table(name, _cells(data, name), columns, data.index if hasattr(data, "iloc") else None)
    if table.values.ndim and not len(table.values):
        raise InputError(f"{name} has no rows: its shape is {table.values.shape}. Pass at least one sample.")
    if table.values.dtype.kind not in _NUMERIC:
        _check_cells_are_numbers(table)
    try:
        values = np.asarray(table.values, dtype=float, order="C")
    except OverflowError:
        raise InputError(f"{name} holds an integer too large for a float. Change its units.") from None
    if values.size and not (values.min() > -MAX_MAGNITUDE and values.max() < MAX_MAGNITUDE):
        place = tuple(np.argwhere(~(abs(values) < MAX_MAGNITUDE))[0])
        raise _refusal(table, place, float(values[place]))
    return table._replace(values=values)


def check_same_rows(tables: Sequence[Table]) -> None:
    """Refuse tables that do not describe the same samples in the same order."""
    first = tables[0]
    for table in tables[1:]:
        if len(table.values) != len(first.values):
            raise InputError(
                f"{first.name} has shape {first.values.shape} and {table.name} has shape "
                f"{table.values.shape}. Each needs one row for each sample."
            )
    labelled = [table for table in tables if table.rows is not None]
    for table in labelled[1:]:
        ours, theirs = labelled[0].rows, table.rows
        if not ours.equals(theirs):
            pairs = enumerate(zip(map(repr, ours), map(repr, theirs), strict=True))
            row = next((row for row, (left, right) in pairs if left != right), 0)
            raise InputError(
                f"The row labels of {labelled[0].name} and {table.name} differ: row {row} is "
                f"{listing([ours[row]])} in one and {listing([theirs[row]])} in the other. "
                "Align them with .loc, or pass arrays to pair rows by position."
            )


def _is_frame(data: Any) -> bool:
    return hasattr(data, "to_numpy") and hasattr(data, "columns")


def _stacked(samples: Sequence[Any], name: str) -> Table:
    """Read a series or a frame for each sample, and keep the labels that they must share."""
    tables = [read_table(sample, f"{name}[{place}]") for place, sample in enumerate(samples)]
    labels = [table.as_one_row().columns if table.values.ndim == 1 else table.columns for table in tables]
    for table, own in zip(tables, labels, strict=True):
        if own != labels[0] or table.values.shape != tables[0].values.shape:
            raise InputError(
                f"{tables[0].name} has shape {tables[0].values.shape} and labels {listing(labels[0] or ())}, "
                f"and {table.name} has {table.values.shape} and {listing(own or ())}. Give all the same, in "
                "one order."
            )
    items = [table.rows for table in tables] if tables[0].values.ndim == 2 else None
    return Table(name, np.stack([table.values for table in tables]), labels[0], items=items)


def _cells(data: Any, name: str) -> Array:
    if sp.issparse(data):
        return data.toarray()
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in _NUMERIC:
        return np.ma.filled(data.astype(float), np.nan)
    if hasattr(data, "detach") and hasattr(data, "cpu"):
        return data.detach().cpu().numpy()
    if _is_frame(data) and hasattr(data, "iloc") and all(kind.kind in _NUMERIC for kind in data.dtypes):
        return data.to_numpy(dtype=float, na_value=np.nan)  # mixed columns would go through Python objects
    if hasattr(data, "get_columns") and not all(
        kind.to_python() in (int, float, bool) for kind in data.dtypes
    ):
        # polars would turn dates into numbers on its way to one array.
        return np.array(data.rows(), dtype=object).reshape(data.shape[0], -1 if len(data) else 0)
    try:
        cells = np.asarray(data)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Give each the same shape.") from None
    if cells.dtype.kind == "O" and cells.ndim == 0 and not isinstance(data, numbers.Number):
        raise InputError(f"{name} is of type {type(data).__name__}. Pass an array, a list or a frame.")
    # NumPy turns a whole list into text if one cell is.
    return np.asarray(data, dtype=object) if cells.dtype.kind in "US" else cells


def _check_cells_are_numbers(table: Table) -> None:
    """Name the first cell that is no number, unless a later one is why its column was read as text."""
    if table.values.dtype.kind == "O" and set(map(type, table.values.flat)) <= {int, float, bool, Decimal}:
        return
    first = None
    for place, cell in np.ndenumerate(table.values):
        if isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
            continue
        if not (isinstance(cell, str) and re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", cell)):
            raise _refusal(table, place, cell)
        first = first or _refusal(table, place, cell)
    if first:
        raise first


def _refusal(table: Table, place: tuple[Any, ...], cell: Any) -> InputError:
    where = ""
    if place:
        row, *rest = map(int, place)
        where = f" in row {row}"
        if table.rows is not None and str(table.rows[row]) != str(row):
            where += f" (labelled {listing([table.rows[row]])})"
        if table.columns is not None:
            where += f", column {listing([table.columns[rest[0] if rest else 0]])}"
        elif rest:
            where += f", column {rest[0] if len(rest) == 1 else tuple(rest)}"
    what, advice = _diagnosis(cell)
    return InputError(f"{table.name} has {what}{where}. {advice}")


def _diagnosis(cell: Any) -> tuple[str, str]:
    if cell is None or str(cell) in ("<NA>", "NaT") or (isinstance(cell, float) and math.isnan(cell)):
        return "a missing value (NaN)", "Fill it in, or drop that sample."
    if isinstance(cell, float):
        if math.isinf(cell):
            return f"an infinite value ({cell})", "Replace it, or drop that sample."
        return f"the value {cell:g}", f"Sizes must be below {MAX_MAGNITUDE:g}: change its units."
    if isinstance(cell, str):
        if re.fullmatch(r"\s*[-+]?[\d. ]*\d,\d+\s*", cell):
            return (
                f"the text {str(cell)!r}",
                "That looks like a decimal comma: read the file with decimal=','.",
            )
        return f"the text {str(cell)!r}", "Convert or encode the column as numbers, or drop it."
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64):
        return f"the date or time {cell}", "Turn it into numbers, such as the weekday, or make it the index."
    return f"the {type(cell).__name__} value {cell}", "Pass real numbers."
