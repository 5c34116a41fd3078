"""The blend of outcomes and predictions, at which DDR values the decisions."""

from __future__ import annotations

from typing import Any


def blend(Z: Any, predictions: Any, mu: float) -> Any:
    """Return ``mu z + (1 - mu) f``, for NumPy arrays or PyTorch tensors.

    It is computed as a move away from `Z`, so that a perfect prediction gives exactly `Z`.
    """
    return Z + (1 - mu) * (predictions - Z)
