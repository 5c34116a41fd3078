"""The cost and the test regret of the searches at their defaults on MILPs, and how they keep to a time limit.

    python benchmarks/integers.py DATA_FOLDER [case ...]

The folder holds pjm_hourly.csv, icon_prices.dat and icon_load1.txt. The cost is CPU time, in passes: a pass
is one highspy solve for each training sample, timed on a hundred of them. A time limit is held against the
wall clock. The exit status is 1 if a bar is missed.
"""

import sys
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
        row[f"limit of {limit} s"] = f"{seconds:.1f} s, regret {task.regret(search):.2%}"
        is_met &= seconds <= MOST_OVERRUN * limit
    return row, is_met


CASES = {
    f"{name}/{estimator}": partial(cost, estimator, *task)
    for estimator in MOST_PASSES
    for name, task in TASKS.items()
} | {f"{name}/limits": partial(overrun, build) for name, (build, _) in TASKS.items()}


def measure(name, folder):
    tasks.warm_up()
    return CASES[name](folder)


if __name__ == "__main__":
    sys.exit(tasks.main(__doc__, CASES, measure))
