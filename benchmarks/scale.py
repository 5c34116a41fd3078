"""Show that time and memory grow linearly in N, and that a size past a limit is refused at once.

    python benchmarks/scale.py

Every measurement runs in a process of its own. The refusals run under a cap on memory, which needs Linux.
"""

import resource
import time

import numpy as np
import pyomo.environ as pyo
from speed import PAPER, grid_case, in_new_process, peak_gigabytes

import pyomo_ddr as ddr

MEMORY_CAP = 2 * 10**9


def transform_and_solve(problem, X, Z):
    pyo.assert_optimal_termination(pyo.SolverFactory("ddr").solve(ddr.transform(problem, X, Z, **PAPER)))


def anchored(problem, X, Z):
    ddr.DDRRegressor(problem, lam=10, mu=-1, anchor=True).fit(X, Z)


def tree(problem, X, Z):
    ddr.DDRTreeRegressor(problem, **PAPER).fit(X, Z)


def decide(problem, X, Z):
    problem.solve(Z)


def grid(N, p=5):
    model, predicted, X, Z, _ = grid_case(5, N, p)
    return ddr.Problem(model, predicted=predicted), X, Z


def cost_of(work, N):
    """Return the seconds, and the growth of the process's peak memory in MB, the data's included."""
    work(*grid(20))  # loads whatever is loaded on first use
    before, inputs, started = peak_gigabytes(), grid(N), time.perf_counter()
    work(*inputs)
    return time.perf_counter() - started, 1000 * (peak_gigabytes() - before)


def too_many_numbers():
    problem, X, Z = grid(1)
    X, Z = (np.broadcast_to(each, (3_000_000, each.shape[1])) for each in (X, Z))
    return lambda: ddr.DDRRegressor(problem).fit(X, Z)


def too_many_terms():
    inputs = grid(60_000)
    return lambda: ddr.transform(*inputs)


def too_many_features():
    problem, X, Z = grid(100, 20_000)
    return lambda: ddr.DDRRegressor(problem).fit(X, Z)


def too_deep_a_tree():
    problem, X, Z = grid(1000)
    return lambda: ddr.DDRTreeRegressor(problem, max_depth=8, method="optimal").fit(X, Z)


def refusal(prepare):
    tree(*grid(20))
    call = prepare()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    started = time.perf_counter()
    try:
        call()
    except ddr.InputError as error:
        return time.perf_counter() - started, error
    raise AssertionError(f"{prepare.__name__} was not refused")


def main():
    print("| work | N | seconds | MB | at 10 N: time | memory |\n|---|---|---|---|---|---|")
    for name, work, N in (
        ("`transform`, then solve", transform_and_solve, 1000),
        ("anchored fit, mu = -1, lam = 10", anchored, 2000),
        ("greedy tree of depth 3", tree, 2000),
        ("`Problem.solve`", decide, 50_000),
    ):
        usual, large = (np.array(in_new_process(cost_of, work, size)) for size in (N, 10 * N))
        ratios = " | ".join(f"{ratio:.1f} times" for ratio in large / usual)
        print(f"| {name} | {N:,} | {usual[0]:.2f} | {usual[1]:.0f} | {ratios} |", flush=True)
    print(f"\nRefusals, with memory capped at {MEMORY_CAP / 1e9:g} GB")
    for prepare in (too_many_numbers, too_many_terms, too_many_features, too_deep_a_tree):
        print("{:.3f} s: {}".format(*in_new_process(refusal, prepare)))


if __name__ == "__main__":
    main()
