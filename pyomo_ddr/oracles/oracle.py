"""Optimal decisions for many cost vectors at once."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import joblib
import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.boundedness import provably_bounded
from pyomo_ddr.oracles.feasibility import violations
from pyomo_ddr.oracles.highs import Highs, InfeasibleError, OutOfTimeError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.recall import Recall
from pyomo_ddr.oracles.region import Region, power_of_two
from pyomo_ddr.oracles.simplex import Simplex, suits_simplex
from pyomo_ddr.oracles.ties import tie_breaking_cost
from pyomo_ddr.oracles.unimodularity import provably_integral
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.progress import progress_bar

__all__ = ["Answer", "Oracle", "OutOfTimeError", "check_feasible", "decide"]

_SECONDS_WORTH_THREADS = 0.25
_KEPT_BASIS_BYTES = 50_000_000
_HIGHS_CHUNK = 8
_CHUNKS_PER_WORKER = 4

# Gives the scaled costs that break ties for some rows. It is called only once a tie is met.
_TieBreak = Callable[[Array], Array]


@dataclass(frozen=True)
class Answer:
    """Optimal vertices `y`, or improving rays in the rows marked `unbounded`.

    A vertex stays optimal while its cost moves by no more than `radius`, as `Oracle.distance` measures it.
    `gap` is how far each row's cost may lie above the optimum: 0 when exact, and perhaps infinite.
    """

    y: Array
    unbounded: Array
    radius: Array
    gap: Array
    reduced: Array | None = None


class Oracle:
    """Solves a batch's programme, keeping bases from one call to the next.

    Small LPs pivot together in NumPy. Large LPs, MILPs and whatever fails a check there go to HiGHS.
    `n_jobs` threads share the samples; for None, all cores do once the work is long enough to pay. `recall`
    speeds up a stream of small calls, if every batch that the oracle is bound to has the same region.

    Solvers stop at `deadline`, a reading of `time.monotonic`. A sample then gets its best known point, with
    its gap, or raises `OutOfTimeError` if it has none. Small LPs are too quick to be stopped.
    """

    batch: Batch
    region: Region
    integer: bool
    deadline: float = np.inf
    _simplex: Simplex | None

    def __init__(
        self,
        batch: Batch,
        *,
        relax: bool = False,
        n_jobs: int | None = None,
        first: int = 0,
        recall: bool = False,
    ) -> None:
        self.relax, self.n_jobs, self._first, self._ctrl_c = relax, n_jobs, first, CtrlC()
        self._recall = Recall() if recall else None
        self._bind(batch)
        # Freeing one large untouched block makes glibc keep, and not remap, the many temporaries to come.
        np.empty(4_000_000)

    def rebind(self, batch: Batch) -> None:
        """Turn to other samples of the same programme, keeping the root basis if it still fits."""
        old, simplex = self.region, self._simplex
        if self.batch.shared_region and batch.shared_region and _same_region(self.batch, batch):
            self.batch = batch
            return
        self._bind(batch)
        new = self.region
        same_rows = np.array_equal(old.A.data, new.A.data) and np.array_equal(old.fixed, new.fixed)
        if simplex is not None and same_rows and not self.integer:
            self._simplex = simplex

    def _bind(self, batch: Batch) -> None:
        self.batch = batch
        self._whole = batch.integer & (not self.relax)
        self.integer = bool(self._whole.any()) and not provably_integral(batch)
        if self.integer:
            lower = np.where(self._whole, np.ceil(batch.lower - 1e-9), batch.lower)
            upper = np.where(self._whole, np.floor(batch.upper + 1e-9), batch.upper)
            batch = replace(batch, lower=lower, upper=upper)
        self.region = Region.of(batch, self._whole & self.integer)
        self._threads = threading.local()
        self._bases: dict[int, Any] = {}
        self._simplex = None
        self.__dict__.pop("bounded", None)

    @cached_property
    def bounded(self) -> bool:
        """Whether the region is proved to be bounded."""
        return provably_bounded(self.region)

    def minimise(self, cost: Array, samples: Array | None = None, *, start: Array | None = None) -> Answer:
        """Find an optimal vertex, or a ray, for each row of `cost`; row i belongs to ``samples[i]``.

        `start` holds a known point for each row. Rows of it that are infeasible, or NaN, are ignored.
        """
        return self._solve(cost, samples, start=start)

    def distance(self, change: Array) -> Array:
        """Measure changes of cost in the norm of `Answer.radius`."""
        return np.asarray(np.linalg.norm(change * self.region.column_scale, axis=1))

    def decide(
        self,
        Z: Array,
        samples: Array | None = None,
        against: Array | None = None,
        *,
        start: Array | None = None,
    ) -> Array:
        """Return optimal decisions at `Z`, breaking ties for the worst under `against`, then canonically."""
        batch = self.batch if samples is None else self.batch.take(samples)
        tie_breaks: list[_TieBreak] = []
        if against is not None:
            worst = self._scaled(-batch.cost(against))[0]
            tie_breaks.append(worst.__getitem__)
        if not self.integer:
            # A MILP is solved from cold, which already makes its answer depend on nothing but the sample.
            tie_breaks.append(lambda rows: np.repeat(self._canonical_cost, len(rows), axis=0))
        answer = self._solve(batch.cost(Z), samples, tie_breaks, start=start)
        self._refuse_unbounded(answer, samples)
        return answer.y

    def duals(self, cost: Array) -> tuple[Array, Array]:
        """Return the LP relaxation's multipliers, such that ``cost = A' row_duals + reduced_costs``."""
        if self.integer:
            return Oracle(self.batch, relax=True, n_jobs=self.n_jobs).duals(cost)
        answer = self.minimise_leniently(cost, duals=True)
        self._refuse_unbounded(answer, None)
        assert answer.reduced is not None
        region = self.region
        columns, rows = np.split(answer.reduced, [region.width], axis=1)
        return rows * region.row_scale, columns / region.column_scale

    def minimise_leniently(
        self,
        cost: Array,
        samples: Array | None = None,
        *,
        flat: float | None = None,
        duals: bool = False,
        start: Array | None = None,
    ) -> Answer:
        """Minimise, but take a ray as level if its slope is above ``-flat``.

        Trained weights often leave a sample just on the edge of being unbounded, where rounding decides.
        """
        answer = self._solve(cost, samples, duals=duals, start=start)
        if not answer.unbounded.any():
            return answer
        scale = self.region.column_scale
        flat = 1e-8 * float(np.abs(cost * scale).max()) if flat is None else flat
        cost = cost.copy()
        for _ in range(10 + 2 * cost.shape[1]):
            rays = answer.y / scale
            slope = np.einsum("ij,ij->i", cost, answer.y)
            rows = np.flatnonzero(answer.unbounded & (slope > -flat))
            if not len(rows):
                break
            cost[rows] -= (slope[rows] / (rays[rows] ** 2).sum(axis=1))[:, None] * rays[rows] / scale
            again = self._solve(cost[rows], rows if samples is None else samples[rows], duals=duals)
            answer.y[rows], answer.unbounded[rows] = again.y, again.unbounded
            answer.gap[rows] = again.gap
            if answer.reduced is not None:
                answer.reduced[rows] = again.reduced
        return answer

    def _solve(
        self,
        cost: Array,
        samples: Array | None,
        tie_breaks: Sequence[_TieBreak] = (),
        *,
        duals: bool = False,
        start: Array | None = None,
    ) -> Answer:
        count, region = len(cost), self.region
        reduced = np.zeros((count, region.lower.shape[1])) if duals else None
        answer = Answer(
            np.zeros(cost.shape), np.zeros(count, dtype=bool), np.zeros(count), np.zeros(count), reduced
        )
        if not cost.size:
            return answer
        if not np.isfinite(cost).all():
            row = int(np.flatnonzero(~np.isfinite(cost).all(axis=1))[0])
            raise InputError(f"The costs of sample {self._name(row, samples)} overflow. Use smaller units.")
        places = np.arange(count) if samples is None else np.asarray(samples)
        if start is not None:
            usable = violations(self.batch.take(places), start, integrality=not self.relax).feasible
            start = np.where(usable[:, None], start / region.column_scale, np.nan)
        if self._simplex is None and suits_simplex(region):
            self._simplex = self._find_root(cost, int(places[0]))
        chunk = _HIGHS_CHUNK if self._simplex is None else self._simplex.chunk
        chunks = [np.arange(start, min(start + chunk, count)) for start in range(0, count, chunk)]
        with self._ctrl_c.deferred() if self.integer else nullcontext():
            self._share_out(partial(self._solve_chunk, cost, places, tie_breaks, start, answer), chunks)
        return answer

    def _share_out(self, work: Callable[[Array], int], chunks: list[Array]) -> None:
        started = time.perf_counter()
        work(chunks[0])
        if len(chunks) == 1:
            return
        # NumPy's short calls hold the interpreter lock, so only HiGHS gains from threads unasked.
        pays = (
            self._simplex is None and (time.perf_counter() - started) * len(chunks) > _SECONDS_WORTH_THREADS
        )
        n_jobs = (-1 if pays else 1) if self.n_jobs is None else self.n_jobs
        done: Any = map(work, chunks[1:])
        if n_jobs != 1:
            parallel = joblib.Parallel(n_jobs, backend="threading", return_as="generator")
            done = parallel(joblib.delayed(work)(chunk) for chunk in chunks[1:])
        with progress_bar("Solving samples", sum(map(len, chunks[1:]))) as bar:
            for count in done:
                bar.update(count)

    def _solve_chunk(
        self,
        cost: Array,
        places: Array,
        tie_breaks: Sequence[_TieBreak],
        start: Array | None,
        answer: Answer,
        rows: Array,
    ) -> int:
        region = self.region.take(places[rows])
        scaled, size = self._scaled(cost[rows])
        if self._simplex is None:
            x, reduced = np.zeros(scaled.shape), np.zeros((len(rows), region.lower.shape[1]))
            left: Any = range(len(rows))
        else:
            # Ties must not depend on earlier calls, and chunks may run in threads.
            recall = self._recall if len(rows) == len(cost) and not tie_breaks else None
            found = self._simplex.solve(region, scaled, [partial(tie, rows) for tie in tie_breaks], recall)
            x, reduced, left = found.x, found.reduced, np.flatnonzero(~found.solved)
            answer.radius[rows] = np.where(found.solved, found.radius, 0.0) * size
        for i in left:
            ties = [partial(_one_row, tie, rows[i]) for tie in tie_breaks]
            known = None if start is None or np.isnan(start[rows[i], 0]) else start[rows[i]]
            point = self._by_highs(int(places[rows[i]]), scaled[i], ties, known)
            answer.gap[rows[i]] = point.gap * size[i]
            x[i], answer.unbounded[rows[i]] = point.x, point.unbounded
            reduced[i] = 0.0 if point.reduced is None else point.reduced
        rays = answer.unbounded[rows, None]
        y = np.where(rays, x, region.snap(x)) * region.column_scale
        answer.y[rows] = np.where(self._whole & ~rays, np.round(y) + 0.0, y) if self._whole.any() else y
        if answer.reduced is not None:
            answer.reduced[rows] = reduced * size[:, None]
        return len(rows)

    def _by_highs(
        self,
        sample: int,
        cost: Array,
        tie_breaks: Sequence[Callable[[], Array]] = (),
        start: Array | None = None,
    ) -> Any:
        if not hasattr(self._threads, "highs"):
            self._threads.highs = Highs(self.region, self._ctrl_c)
        highs: Highs = self._threads.highs
        try:
            deadline = np.inf if suits_simplex(self.region) else self.deadline
            point = highs.solve(sample, cost, tie_breaks, self._bases.get(sample), start, deadline)
        except InfeasibleError:
            who = "The model" if self.batch.shared_region else f"Sample {sample + self._first}"
            where = "" if self.batch.shared_region else ", and that sample's known parameters"
            raise InputError(
                f"{who} is infeasible. Check the constraints, bounds and domains{where}."
            ) from None
        has_room = len(self._bases) * self.region.lower.shape[1] < _KEPT_BASIS_BYTES
        if has_room and not (self.integer or point.unbounded or point.gap or suits_simplex(self.region)):
            self._bases[sample] = highs.model.getBasis()
        return point

    def _find_root(self, cost: Array, sample: int) -> Simplex:
        # On an unbounded region a tie-break may not settle, so there the root must not depend on the data.
        typical = np.median(cost[:2000], axis=0, keepdims=True) * self.bounded
        self._by_highs(sample, self._scaled(typical)[0][0])
        return Simplex(self.region, *self._threads.highs.basis_flags())

    def _scaled(self, cost: Array) -> tuple[Array, Array]:
        scaled = cost * self.region.column_scale
        size = power_of_two(np.abs(scaled).max(axis=1))
        return scaled / size[:, None], size

    @cached_property
    def _canonical_cost(self) -> Array:
        return self._scaled(tie_breaking_cost(self.batch)[None])[0]

    def _refuse_unbounded(self, answer: Answer, samples: Array | None) -> None:
        if answer.unbounded.any():
            row = int(answer.unbounded.argmax())
            variable = self.batch.variables[int(np.abs(answer.y[row]).argmax())]
            raise InputError(
                f"Sample {self._name(row, samples)} is unbounded: at its costs the objective improves for "
                f"ever along {variable}. Bound that variable, or check the sample's costs."
            )

    def _name(self, row: int, samples: Array | None) -> int:
        return self._first + (row if samples is None else int(samples[row]))


def decide(
    batch: Batch, Z: Array, *, against: Array | None = None, relax: bool = False, n_jobs: int | None = None
) -> Array:
    """Return optimal decisions at `Z`, sending chunks of samples to joblib's workers if there are any."""
    workers = joblib.effective_n_jobs(n_jobs)
    if workers <= 1 or len(Z) == 1:
        return Oracle(batch, relax=relax, n_jobs=n_jobs).decide(Z, against=against)
    step = -(-len(Z) // (workers * _CHUNKS_PER_WORKER))
    parts = [slice(start, start + step) for start in range(0, len(Z), step)]
    # Dask would scatter an array argument to one worker, and lose it if that worker died.
    jobs = (
        partial(
            _decide_chunk,
            batch.take(part),
            Z[part],
            None if against is None else against[part],
            relax,
            part.start,
        )
        for part in parts
    )
    return np.vstack(joblib.Parallel(n_jobs, prefer="threads")(joblib.delayed(job)() for job in jobs))


def check_feasible(batch: Batch) -> None:
    """Raise an InputError that names the first infeasible sample, if there is one."""
    Oracle(batch).minimise(np.zeros((1 if batch.shared_region else batch.size, len(batch.variables))))


def _decide_chunk(batch: Batch, Z: Array, against: Array | None, relax: bool, first: int) -> Array:
    return Oracle(batch, relax=relax, n_jobs=1, first=first).decide(Z, against=against)


def _one_row(tie_break: _TieBreak, row: int) -> Array:
    return np.asarray(tie_break(np.array([row]))[0])


def _same_region(one: Batch, other: Batch) -> bool:
    bounds = ("lower", "upper", "row_lower", "row_upper")
    pairs = [(one.A.data, other.A.data), *((getattr(one, name), getattr(other, name)) for name in bounds)]
    return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in pairs)
