"""Reads ``forecast=``: one table like ``Z``, or a list or dict of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.labels import Label, listing
from pyomo_ddr.validation.ordering import by_label
from pyomo_ddr.validation.tables import Table, read_table

#: The name of a forecast that is given alone.
SINGLE = "forecast"


def read_forecasts(
    forecast: Any, outputs: Sequence[Label], trained_names: Sequence[str] | None = None
) -> dict[str, Table]:
    """Return each forecast by its name, which in a list is its position.

    With `trained_names`, exactly those forecasts must be given, and they come back in that order.
    """
    if isinstance(forecast, Mapping):
        given = {str(name): (values, f"forecast[{name!r}]") for name, values in forecast.items()}
    elif _is_list_of_tables(forecast, trained_names):
        given = {str(place): (values, f"forecast[{place}]") for place, values in enumerate(forecast)}
    else:
        given = {SINGLE: (forecast, "forecast")}
    if not given:
        raise InputError("forecast is empty. Pass a table like Z, or a list or dict of such tables.")
    tables = {name: by_label(read_table(*entry), outputs) for name, entry in given.items()}
    if trained_names is None:
        return tables
    if len(tables) == len(trained_names) and not (isinstance(forecast, Mapping) and len(tables) > 1):
        return dict(zip(trained_names, tables.values(), strict=True))
    if set(tables) != set(trained_names):
        raise InputError(
            f"Training had {len(trained_names)} forecast(s), {listing(trained_names)}, and now there are "
            f"{len(tables)}, {listing(tables)}. Pass the same forecasts as in training."
        )
    return {name: tables[name] for name in trained_names}


def _is_list_of_tables(forecast: Any, trained_names: Sequence[str] | None) -> bool:
    """Tell a list of tables from one table that is given as a list of rows."""
    if not isinstance(forecast, list | tuple) or not forecast:
        return False
    if trained_names is not None and len(trained_names) > 1:
        return True  # each may be a single sample's vector
    first = forecast[0]
    if hasattr(first, "shape"):
        return len(first.shape) >= 2
    return isinstance(first, list | tuple) and bool(first) and np.ndim(first[0]) >= 1
