"""Train and score methods in parallel, and keep every finished run."""

import sqlite3
import time
from contextlib import closing
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from joblib import Memory, Parallel, delayed
from threadpoolctl import threadpool_limits

from paper import grid, methods
from pyomo_ddr.progress import progress_bar

QUICK_RUNS = 3


@dataclass(frozen=True)
class Scores:
    """One method's results, with a row for each run.

    `regret` is a share of the best cost. `path` and `rank` have a column for each test sample: the path
    taken, and how many paths are shorter under the noise-free costs.
    """

    regret: np.ndarray
    rmse_in: np.ndarray
    rmse_out: np.ndarray
    seconds: np.ndarray
    path: np.ndarray
    rank: np.ndarray

    def __len__(self):
        return len(self.regret)

    def __getitem__(self, runs):
        return Scores(*(column[runs] for column in vars(self).values()))


@dataclass(frozen=True)
class Runner:
    cache: Path
    quick: bool = False
    jobs: int = -1

    def runs(self, full):
        return min(full, QUICK_RUNS) if self.quick else full

    def values(self, full):
        """Return the values of a sweep: only its ends in quick mode."""
        return (full[0], full[-1]) if self.quick else full

    def cached(self, function):
        return Memory(self.cache.parent, verbose=0).cache(function)

    def scores(self, setting, wanted):
        """Return ``{method: Scores}`` for ``{method: number of runs}``, computing only what is missing."""
        wanted = {method: self.runs(runs) for method, runs in wanted.items()}
        with closing(sqlite3.connect(self.cache, timeout=60)) as store:
            store.execute(
                "CREATE TABLE IF NOT EXISTS runs"
                " (key, run, regret, rmse_in, rmse_out, seconds, path, rank, PRIMARY KEY (key, run))"
            )
            self._complete(store, setting, wanted)
            return {method: _read(store, _key(setting, method), runs) for method, runs in wanted.items()}

    def _complete(self, store, setting, wanted):
        missing = {}
        for method, runs in wanted.items():
            done = store.execute("SELECT run FROM runs WHERE key = ?", [_key(setting, method)])
            for run in set(range(runs)) - {run for (run,) in done}:
                missing.setdefault(run, []).append(method)
        if not missing:
            return
        tasks = (delayed(_score)(setting, run, missing[run]) for run in sorted(missing))
        with progress_bar(str(setting), len(missing)) as bar, threadpool_limits(1):
            for rows in Parallel(self.jobs, return_as="generator")(tasks):
                with store:
                    store.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
                bar.update()


def _key(setting, method):
    # 1 and 1.0 are the same setting.
    parts = (*astuple(setting), *astuple(method))
    return "|".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)


def _read(store, key, runs):
    query = "SELECT * FROM runs WHERE key = ? AND run < ? ORDER BY run"
    _, _, *numbers, path, rank = zip(*store.execute(query, [key, runs]), strict=True)
    blobs = (np.frombuffer(b"".join(column), np.uint8).reshape(runs, -1) for column in (path, rank))
    return Scores(*map(np.array, numbers), *blobs)


def _score(setting, run, wanted):
    data = grid.draw(setting, run)
    lengths = data.Z_test_mean @ grid.paths(setting.grid).T
    rows = []
    for method in wanted:
        start = time.process_time()
        predictor = methods.fit(method, setting.grid, data.X, data.Z, seed=run)
        seconds = time.process_time() - start
        predicted = predictor.predict(data.X_test)
        path = grid.shortest(setting.grid, predicted)
        taken = np.take_along_axis(lengths, path[:, None], axis=1)
        # With few features, different paths often have the same true length.
        rank = np.sum(lengths < taken * (1 - 1e-12), axis=1)
        regret = float(taken.sum() / lengths.min(axis=1).sum() - 1)
        errors = _rmse(predictor.predict(data.X), data.Z), _rmse(predicted, data.Z_test)
        blobs = (column.astype(np.uint8).tobytes() for column in (path, rank))
        rows.append((_key(setting, method), run, regret, *errors, seconds, *blobs))
    return rows


def _rmse(predicted, Z):
    return float(np.sqrt(np.mean(np.sum((predicted - Z) ** 2, axis=1))))
