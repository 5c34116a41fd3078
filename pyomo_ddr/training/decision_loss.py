"""V on a batch of predictions, and its gradient in them, for training by gradient descent.

For one sample with outcome ``z``, prediction ``f`` and blend ``b``,

    V = loss(f - z) + lam * (s obj(anchor; b) - s opt(b)),

where the anchor is the best decision at ``z``. Without an anchor, its term is left out.

1. Solve each sample's programme at its blend, and at its outcome if the anchor is not known yet.
2. With both decisions held fixed, the bracket is ``slope @ b + intercept``. The slope is the anchor's
   exposure less that of the decision at the blend.
3. The bracket is the largest of such affine functions, so this one is a tangent (Danskin, 1967), and the
   bracket's gradient in ``f`` is ``(1 - mu) * slope``. At ``mu = -1`` that is the SPO+ subgradient of
   Elmachtoub and Grigas (2022).

`sample_values` evaluates V along the tangent. It takes arrays or tensors, so PyTorch can differentiate it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_ddr.errors import InputError, warn
from pyomo_ddr.oracles.oracle import Answer, Oracle
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.batch import Array, Batch, SampleMatrix, row_dot
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.losses.base import ResidualLoss

_CACHE_BYTES = 256_000_000
# What Python needs for one entry of the cache, besides its numbers.
_ENTRY_BYTES = 170
# A solver measures its relative gap on its own sums, which differ from ours in the last digits.
_GAP_MARGIN = 1 + 1e-6


class Tangent(NamedTuple):
    """``lam`` times each sample's bracket, as ``slope @ blend + intercept``. Arrays or tensors."""

    slope: Any
    intercept: Any


def sample_values(loss: ResidualLoss, tangent: Tangent, Z: Any, predictions: Any, mu: float) -> Any:
    """Return V for each sample. It is exact at the predictions that the `tangent` was found for."""
    terms = tangent.slope * blend(Z, predictions, mu)
    if not loss.is_zero:
        terms = terms + loss.value(predictions - Z)
    return terms.sum(1) + tangent.intercept


class TangentFinder:
    """Solves one batch after another, keeping the oracle and the anchors. Copies and pickles start afresh."""

    def __init__(self, problem: Problem, relax: bool, cache_size: Any, n_jobs: int | None) -> None:
        self.problem, self.relax, self.n_jobs = problem, relax, n_jobs
        self._anchors = _AnchorCache(problem, cache_size)
        self._blas = ThreadpoolController().select(user_api="blas").lib_controllers
        self._oracle: Oracle | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return TangentFinder, (self.problem, self.relax, self._anchors.size, self.n_jobs)

    def find(
        self,
        batch: Batch,
        Z: Array,
        predictions: Array,
        *,
        lam: float,
        mu: float,
        anchor: bool,
        weight: Array | None = None,
    ) -> Tangent:
        """Return the tangent at these predictions. Only a sample of weight 0 may be unbounded."""
        if not lam:
            return Tangent(np.zeros(Z.shape), np.zeros(len(Z)))
        blends = blend(Z, predictions, mu)
        with self._one_blas_thread():
            oracle = self._oracle_for(batch)
            anchors = self._anchors.look_up(oracle, Z) if anchor else None
            cost = batch.cost(blends)
            answer = oracle.minimise_leniently(cost)
            _check_answer(answer, batch, cost, weight)
            slope, intercept = -batch.exposure(answer.y), -batch.known_cost(answer.y)
        if anchors is not None:
            slope += anchors[:, :-1]
            intercept += anchors[:, -1]
            # A solver that may stop at a gap can do worse than the anchor, which is then the better decision.
            is_worse = row_dot(blends, slope) + intercept < 0
            slope[is_worse], intercept[is_worse] = 0.0, 0.0
        return Tangent(lam * slope, lam * intercept)

    def _oracle_for(self, batch: Batch) -> Oracle:
        if self._oracle is None:
            self._oracle = Oracle(batch, relax=self.relax, n_jobs=self.n_jobs)
        else:
            self._oracle.rebind(batch)
        return self._oracle

    @contextmanager
    def _one_blas_thread(self) -> Iterator[None]:
        # NumPy's threads and PyTorch's each spin while idle, and would take turns at starving the other.
        threaded = [(library, count) for library in self._blas if (count := library.get_num_threads()) != 1]
        try:
            for library, _ in threaded:
                library.set_num_threads(1)
            yield
        finally:
            for library, count in threaded:
                library.set_num_threads(count)


class _AnchorCache:
    """The best decisions at the outcomes, for up to `size` samples, which it knows by their numbers."""

    def __init__(self, problem: Problem, size: Any) -> None:
        parts = problem.programme.parts
        # A constraint without a variable changes no decision, and is not part of a batch.
        self._varying = {
            name: part.positions for name, part in parts.items() if len(part.slots) and name != "violation"
        }
        numbers = 2 * len(problem.outputs) + 1 + sum(map(len, self._varying.values()))
        self.size: int = _CACHE_BYTES // (_ENTRY_BYTES + 8 * numbers) if size == "auto" else size
        self._kept: dict[bytes, bytes] = {}

    def look_up(self, oracle: Oracle, Z: Array) -> Array:
        """Return a row for each sample: the exposure of its anchor, then the anchor's known cost."""
        keys = self._keys(oracle.batch, Z)
        found = [self._kept.get(key, b"") for key in keys]
        if not all(found):
            new = np.flatnonzero([not each for each in found])
            batch, Y = oracle.batch.take(new), oracle.decide(Z[new], new)
            anchors = np.column_stack([batch.exposure(Y), batch.known_cost(Y)])
            for sample, row in zip(new, _row_bytes(anchors), strict=True):
                found[sample] = row
                # Epochs pass over the samples in turn, so evicting old ones would lose every hit.
                if len(self._kept) < self.size:
                    self._kept[keys[sample]] = row
        return np.frombuffer(b"".join(found)).reshape(len(Z), -1)

    def _keys(self, batch: Batch, Z: Array) -> list[bytes]:
        """Return each sample's outcomes, with all the numbers that its known parameters reach."""
        columns = [Z]
        for name, positions in self._varying.items():
            part = getattr(batch, name)
            numbers = part.data if isinstance(part, SampleMatrix) else part.reshape(len(part), -1)
            # Numbers that happen to be the same across a batch are stored once.
            columns.append(np.broadcast_to(numbers[:, positions], (len(Z), len(positions))))
        return _row_bytes(np.hstack(columns) if self._varying else Z)


def _row_bytes(table: Array) -> list[bytes]:
    whole_row = np.dtype((np.void, table.shape[1] * table.itemsize))
    return np.ascontiguousarray(table).view(whole_row).ravel().tolist()


def _check_answer(answer: Answer, batch: Batch, cost: Array, weight: Array | None) -> None:
    """Refuse an unbounded sample, and warn of one whose solve stopped short."""
    if not (answer.unbounded.any() or answer.gap.any()):
        return
    counts = True if weight is None else weight > 0
    unbounded = np.flatnonzero(answer.unbounded & counts)
    if len(unbounded):
        variable = batch.variables[int(np.abs(answer.y[unbounded[0]]).argmax())]
        raise InputError(
            f"Sample {unbounded[0]} of the batch is unbounded along {variable} at its blend of outcome "
            "and prediction, so the loss is infinite. Bound that variable, raise mu, or keep the "
            "network's output in range, for instance with a final softplus."
        )
    allowed = _GAP_MARGIN * batch.settings.mip_gap * np.abs(row_dot(cost, answer.y))
    if ((answer.gap > allowed) & counts).any():
        # The same words for every batch, so that Python shows them once.
        warn(
            "The solver stopped short of a proved optimum on some samples, so the loss may be too low. "
            "Give the Problem a longer time_limit, or a mip_gap that it can reach."
        )
