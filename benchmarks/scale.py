"""Show how the cost of one fit grows, and that a size past a limit is refused at once.

    python benchmarks/scale.py [--data FOLDER] [case ...]

Every measurement runs in a process of its own. The refusals run under a cap on memory, which needs Linux.
A *loop* is one warm highspy solve for each sample, and single fits are timed in CPU seconds.
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np
import pyomo.environ as pyo
import tasks
from speed import PAPER, grid_case, in_new_process, peak_gigabytes

import pyomo_ddr as ddr
from pyomo_ddr.training.exact.screening import Screening
from pyomo_ddr.training.exact.strategy import Strategy
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.validation.samples import read_training

ANCHORED = {"mu": -1, "anchor": True}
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


def growth():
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


def refusals():
    print(f"Refusals, with memory capped at {MEMORY_CAP / 1e9:g} GB")
    for prepare in (too_many_numbers, too_many_terms, too_many_features, too_deep_a_tree):
        print("{:.3f} s: {}".format(*in_new_process(refusal, prepare)))


def site_model(hours):
    """Meet a demand from the grid, a battery and a generator: six variables and two rows an hour."""
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, hours - 1)
    m.price = pyo.Param(m.hours, mutable=True)
    for name, most in {"buy": 3, "sell": 1, "charge": 0.5, "discharge": 0.5, "level": 2, "burn": 1}.items():
        m.add_component(name, pyo.Var(m.hours, bounds=(0, most)))

    @m.Constraint(m.hours)
    def power(m, t):
        demand = 1 + 0.5 * np.sin(2 * np.pi * t / 24)
        return m.buy[t] + m.discharge[t] + m.burn[t] == demand + m.sell[t] + m.charge[t]

    @m.Constraint(m.hours)
    def store(m, t):
        return m.level[t] == (m.level[t - 1] if t else 1) + 0.9 * m.charge[t] - m.discharge[t]

    m.cost = pyo.Objective(
        expr=sum(m.price[t] * (m.buy[t] - m.sell[t]) + 2 * m.buy[t] + 55 * m.burn[t] for t in m.hours)
    )
    return m


def year(hours=8760, N=100):
    """Prices with a daily cycle, a nonlinear response to five features, and noise that lasts for hours."""
    random, m = np.random.default_rng(0), site_model(hours)
    X, noise = random.normal(size=(N, 5)), random.normal(size=(N, hours))
    for t in range(1, hours):
        noise[:, t] = 0.8 * noise[:, t - 1] + 0.6 * noise[:, t]
    cycles = np.sin(2 * np.pi * np.arange(hours) / np.array([24, 12, 168, 24 * 30, 24 * 365])[:, None])
    Z = 40 * np.exp(0.3 * cycles[0] + 0.1 * X @ cycles + 0.25 * noise)
    return tasks.Task(ddr.Problem(m, predicted=m.price), X, Z, X[:0], Z[:0])


def one_fit(build, options):
    anchored(*grid(2000))  # loads the compiled code
    task = build()
    fitted = ddr.DDRRegressor(task.problem, **options)
    seconds, memory = task.fit(fitted), peak_gigabytes()
    assert fitted.gap_ <= fitted.tol
    loop = task.loop_seconds(most=2_000_000 // task.Z.shape[1] ** 2 + 10)
    return f"{seconds:.3g} s, {seconds / loop:.3g} loops, {memory:.2f} GB, gap {fitted.gap_:.1e}"


def print_fits(build, *settings):
    for options in settings:
        print(f"{options}: {in_new_process(one_fit, build, options)}", flush=True)


def last_fits(build, folder):
    """The anchored fits that a search is likely to end on."""
    settings = [{"lam": lam, "l2": 0.03, **ANCHORED} for lam in (500, 5000, 50_000)]
    print_fits(partial(build, folder), *settings)


def time_limits(folder, seconds=2.0):
    """Print how long fits on MILPs take when they are given so many `seconds`."""
    tree(*grid(20))
    for build in (tasks.knapsack, tasks.scheduling, tasks.lot_sizing):
        task = build(folder)
        for estimator in (ddr.DDRRegressor, ddr.DDRTreeRegressor):
            X = task.X.mean(axis=1) if estimator is ddr.DDRTreeRegressor and task.X.ndim == 3 else task.X
            for options in ({}, {"lam": 100, **ANCHORED}):
                fitted, started = estimator(task.problem, time_limit=seconds, **options), time.perf_counter()
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", ddr.DDRWarning)
                    fitted.fit(X, task.Z, known=task.known)
                used = (time.perf_counter() - started) / seconds
                print(
                    f"{build.__name__}, {estimator.__name__}, {options}: {used:.2f} of the limit", flush=True
                )


def workload():
    """Print the estimated operations per nanosecond, which should be alike for both methods."""
    anchored(*grid(2000))
    for size, N, p in ((3, 200, 5), (5, 1000, 5), (5, 4000, 5), (5, 500, 40), (10, 200, 5)):
        model, predicted, X, Z, _ = grid_case(size, N, p)
        trainer = Trainer(read_training(ddr.Problem(model, predicted=predicted), X, Z).batch, X, Z)
        strategy = Strategy(trainer.problem(3.0, 0.0), 1e-8)
        state, work, screening = strategy.state, strategy.work, Screening(strategy.state)
        screening.run(lambda _: True)
        points, times = len(state.working_set), [time.process_time()]
        for step in (partial(screening.run, lambda _: True), strategy.solve_copies):
            step()
            times.append(time.process_time())
        rates = np.array([work.screening_round(points), work.copies]) / np.diff(times) / 1e9
        print(f"{size}x{size}, N = {N}, p = {p}: a round of screening {rates[0]:.0f}, copies {rates[1]:.0f}")


def main():
    cases = {
        "growth": growth,
        "refusals": refusals,
        "workload": workload,
        "plain-year": partial(print_fits, year, {"lam": 0}),
        "year": partial(print_fits, year, {"lam": 100, "tol": 1e-2, **ANCHORED}),
    }
    on_data = {
        "battery": partial(last_fits, tasks.battery),
        "wide": partial(last_fits, tasks.wide_battery),
        "week": partial(last_fits, tasks.weekly_battery),
        "time-limits": time_limits,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="case", help=", ".join([*cases, *on_data]))
    parser.add_argument("--data", help=f"the folder of price files, which {', '.join(on_data)} need")
    arguments = parser.parse_args()
    if arguments.data:
        cases |= {name: partial(case, arguments.data) for name, case in on_data.items()}
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"unknown case, or one that needs --data: {', '.join(unknown)}")
    for name in arguments.names or cases:
        print(f"\n{name}")
        cases[name]()


if __name__ == "__main__":
    main()
