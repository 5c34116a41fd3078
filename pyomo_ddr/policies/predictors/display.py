"""What predictors share to print themselves."""

from __future__ import annotations

from collections.abc import Sequence


def feature_labels(names: Sequence[str] | None, count: int) -> list[str]:
    """Return the features' names, or ``x0``, ``x1``, ... if they have none."""
    return [f"x{position}" for position in range(count)] if names is None else list(names)


def shown_positions(count: int, most: int) -> list[int | None]:
    """Return the positions to show, with None for the gap."""
    return list(range(count)) if count <= most else [*range(most - 2), None, count - 1]
