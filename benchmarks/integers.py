"""The cost and the test regret of the searches at their defaults on MILPs, and how they keep to a time limit.

    python benchmarks/integers.py DATA_FOLDER [case ...]

The folder holds pjm_hourly.csv, icon_prices.dat and icon_load1.txt. The cost is CPU time, in passes: a pass
is one highspy solve for each training sample, timed on a hundred of them. A time limit is held against the
wall clock. The exit status is 1 if a bar is missed.
"""

import os
import sys
import tempfile
import time
import warnings
from functools import partial
from math import inf

import tasks

import pyomo_ddr as ddr

# The task, and the most test regret that it may have.
TASKS = {
    "knapsack": (tasks.knapsack, inf),
    "scheduling": (tasks.scheduling, 0.019),
    "lot-sizing": (tasks.lot_sizing, inf),
}
MOST_PASSES = {"DDRRegressorCV": 12}
LIMITS, MOST_OVERRUN = (2, 10), 1.5
TIMED_SAMPLES = 100
NOT_COMPILED = "knapsack/limits-before-compiling"


def cost(estimator, build, most_regret, folder):
    task = build(folder)
    search, plain = getattr(ddr, estimator)(task.problem), ddr.DDRRegressor(task.problem, lam=0)
    seconds = task.fit(search)
    task.fit(plain)
    passes, regret = seconds / task.loop_seconds(TIMED_SAMPLES), task.regret(search)
    row = {
        "CPU seconds": f"{seconds:.0f}",
        "passes": f"{passes:.1f}",
        "gap": f"{search.gap_:.0e}" if getattr(search, "gap_", None) is not None else "",
        "test regret": f"{regret:.2%}",
        "least squares": f"{task.regret(plain):.2%}",
    }
    return row, passes <= MOST_PASSES[estimator] and regret <= most_regret


def overrun(build, folder):
    task, row, is_met = build(folder), {}, True
    for limit in LIMITS:
        search, started = ddr.DDRRegressorCV(task.problem, total_time_limit=limit), time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ddr.DDRWarning)
            task.fit(search)
        seconds = time.perf_counter() - started
        row[f"limit of {limit} s"] = f"{seconds:.1f} s, {search.n_splits_} splits"
        is_met &= seconds <= MOST_OVERRUN * limit
    return row, is_met


CASES = {
    f"{name}/{estimator}": partial(cost, estimator, *task)
    for estimator in MOST_PASSES
    for name, task in TASKS.items()
}
CASES |= {f"{name}/limits": partial(overrun, build) for name, (build, _) in TASKS.items()}
CASES[NOT_COMPILED] = CASES["knapsack/limits"]


def measure(name, folder):
    if name != NOT_COMPILED:
        tasks.warm_up()
        return CASES[name](folder)
    assert "numba" not in sys.modules
    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp()
    return CASES[name](folder)


if __name__ == "__main__":
    sys.exit(tasks.main(__doc__, CASES, measure))
