"""The cost and the test regret of the searches at their defaults on MILPs, and how they keep to a time limit.

    python benchmarks/integers.py DATA_FOLDER [case ...]

The folder holds pjm_hourly.csv, icon_prices.dat and icon_load1.txt. The cost is CPU time, in passes: a pass
is one highspy solve for each training sample, timed on a hundred of them. DDRCorrector corrects least
squares. A time limit is held against the wall clock. The exit status is 1 if a bar is missed.
"""

import os
import sys
import tempfile
import time
import warnings
from dataclasses import replace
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
LIMITS, MOST_OVERRUN = (2, 10), 1.5
TIMED_SAMPLES = 100
NOT_COMPILED = "knapsack/limits-before-compiling"


def cost(build, most_regret, folder):
    task = build(folder)
    plain, one_pass = ddr.DDRRegressor(task.problem, lam=0), task.loop_seconds(TIMED_SAMPLES)
    task.fit(plain)
    row, is_met = {"a pass": f"{one_pass:.0f} s", "least squares": f"{task.regret(plain):.2%}"}, True
    for search, own_task, most_passes in (
        (ddr.DDRRegressorCV(task.problem), task, 12),
        (ddr.DDRForecaster(task.problem, verbose=False), task, 6),
        (ddr.DDRCorrector(task.problem, verbose=False), replace(task, forecaster=plain), 6),
    ):
        passes, regret = own_task.fit(search) / one_pass, own_task.regret(search)
        row[type(search).__name__] = f"{regret:.2%} in {passes:.1f} passes"
        is_met &= passes <= most_passes and regret <= most_regret
    return row, is_met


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


CASES = {name: partial(cost, *task) for name, task in TASKS.items()}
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
