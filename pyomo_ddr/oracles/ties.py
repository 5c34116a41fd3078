"""The second objective that picks one of several optimal decisions."""

from __future__ import annotations

import hashlib

import numpy as np

from pyomo_ddr.programme.batch import Array, Batch


def tie_breaking_cost(batch: Batch) -> Array:
    """Return a generic cost, set by Z's columns and the variables' names, and by no order in the model."""
    M = batch.M
    by_output = np.array([1 + _hash(str(output)) for output in range(M.shape[0])])
    total = np.bincount(M.columns, by_output[M.rows], minlength=M.shape[1])
    size = total / np.maximum(np.bincount(M.columns, minlength=M.shape[1]), 1)
    size += 1e-3 * np.array([1 + _hash(name) for name in batch.variables])
    toward_upper = np.isinf(batch.lower[0]) & np.isfinite(batch.upper[0])
    return np.where(toward_upper, -size, size)


def _hash(text: str) -> float:
    digest = hashlib.blake2b(text.encode("utf-8", "replace"), digest_size=6).digest()
    return int.from_bytes(digest, "big") / 2**48
