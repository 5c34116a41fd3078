"""The names of a model's parts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Label(NamedTuple):
    """One member of a Pyomo component: the component's name, the index, and the full name."""

    component: str
    index: tuple[Any, ...]  # type: ignore[assignment]
    name: str


class Parameter(NamedTuple):
    """A predicted or known Param: its name, and its members in index order."""

    name: str
    labels: tuple[Label, ...]


def plain(value: Any) -> Any:
    """Return an index value as one that JSON holds: itself if it can be, and otherwise its text."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (int, str, bool) or (type(value) is float and np.isfinite(value)):
        return value
    return str(value)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items, for a message."""
    shown = [repr(item if isinstance(item, tuple) else plain(item)) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
