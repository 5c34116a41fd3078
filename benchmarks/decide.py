"""The cost of Problem.solve, and of solving the same samples again after their costs have moved a little.

    python benchmarks/decide.py DATA_FOLDER [case ...]

The folder holds pjm_hourly.csv. The cost is in loops: a loop is one warm highspy solve for each sample. CPU
time counts all threads, and elapsed time shows what the cores gain. The exit status is 1 if a bar is missed.
"""

import sys
import time
from math import inf
from pathlib import Path

import numpy as np
import tasks

import pyomo_ddr as ddr
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.validation.samples import read_known

REPEATS, SMALL_BATCH, PRICE_NOISE = 3, 32, 0.003


def long_battery(folder):
    """The battery over 17,520 hours, which has 52,560 variables, on four stretches of prices."""
    price = tasks.read_hourly(Path(folder) / tasks.PJM, ["da_price"])[1][0].ravel()
    model, Z = tasks.battery_model(17_520), np.array([price[k * 8_760 :][:17_520] for k in range(4)])
    X = Z.mean(axis=1, keepdims=True)
    return tasks.Task(ddr.Problem(model, predicted=model.price), X, Z, X[:0], Z[:0])


# The task, and the most loops that Problem.solve may take.
CASES = {"battery": (tasks.battery, 0.15), "week": (tasks.weekly_battery, inf), "long": (long_battery, inf)}


def least_seconds(work, clock=time.process_time):
    def once():
        started = clock()
        work()
        return clock() - started

    return min(once() for _ in range(REPEATS))


def measure(name, folder):
    build, most_loops = CASES[name]
    task, random = build(folder), np.random.default_rng(0)
    problem, Z = task.problem, task.Z
    problem.solve(Z[:2])
    loop = min(task.loop_seconds() for _ in range(REPEATS))
    cpu = least_seconds(lambda: problem.solve(Z))
    elapsed = least_seconds(lambda: problem.solve(Z), time.perf_counter)

    batch = read_known(problem, None, len(Z))
    oracle, cost = Oracle(batch), batch.cost(Z)
    oracle.minimise(cost)
    moved = [cost * random.normal(1, PRICE_NOISE, cost.shape) for _ in range(REPEATS)]
    again = least_seconds(lambda: oracle.minimise(moved.pop()))
    small = least_seconds(lambda: oracle.minimise(cost[:SMALL_BATCH]))
    row = {
        "samples": str(len(Z)),
        "Problem.solve, CPU": f"{cpu / loop:.3f}",
        "elapsed": f"{elapsed / loop:.3f}",
        "again, CPU": f"{again / loop:.3f}",
        f"a call with up to {SMALL_BATCH} samples": f"{1e3 * small:.2f} ms",
    }
    return row, cpu <= most_loops * loop


if __name__ == "__main__":
    sys.exit(tasks.main(__doc__, CASES, measure))
