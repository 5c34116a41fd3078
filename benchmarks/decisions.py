"""Test regret of DDRRegressorCV at its defaults, beside its rivals, and the cost of its search.

    python benchmarks/decisions.py DATA_FOLDER [--parts prices grid cost] [--without-rivals] [--fresh]

The folder holds pjm_hourly.csv and icon_prices.dat. Each finished fit is kept in results/decisions/, so a
run can be resumed; after changing the package, pass --fresh. The exit status is 1 if a bar is missed.
"""

import argparse
import itertools
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from joblib import Memory
from paper import grid
from rivals import fit_rival
from threadpoolctl import threadpool_limits

import pyomo_ddr as ddr
from pyomo_ddr.progress import progress_bar

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "examples"))

from battery import battery_model  # noqa: E402
from dearest_half_hours import selling_model  # noqa: E402
from price_data import read_battery, read_half_hours  # noqa: E402

OURS, LEAST_SQUARES, EXACT_SPO = "DDRRegressorCV", "least squares", "exact SPO+"
RIVALS = {
    "Huber": "huber",
    "gradient boosting": "gradient boosting",
    "PyEPO SPO+": "spo+",
    "PyEPO PFY": "pfy",
}
PRICE_BARS = {"battery": 0.05, "dearest half-hours": 0.053}
GRID_BAR, COST_BAR = 1.15, 25
CELLS = [grid.Setting(N=N, beta=beta) for N, beta in itertools.product((100, 500), (1, 2, 4, 8))]
RUNS, RIVAL_RUNS = 50, 10
# One timing of a second or two can be off by half on a shared machine.
COST_REPEATS = 5

RESULTS = ROOT / "results" / "decisions"


def fit(method, problem, X, Z, seed=0, paths=None):
    if method == OURS:
        return ddr.DDRRegressorCV(problem).fit(X, Z)
    if method == EXACT_SPO:
        return ddr.DDRRegressor(problem, form="spo+").fit(X, Z)
    return fit_rival(RIVALS.get(method, method), problem if paths is None else paths, X, Z, seed=seed)


@cache
def price_task(name, folder):
    if name == "battery":
        model, task = battery_model(), read_battery(folder / "pjm_hourly.csv")
    else:
        model, task = selling_model(), read_half_hours(folder / "icon_prices.dat")
    return ddr.Problem(model, predicted=model.price), task


def price_predictions(method, name, folder):
    problem, task = price_task(name, folder)
    return fit(method, problem, task.X_train, task.Z_train).predict(task.X_test)


def grid_regret(method, N, beta, run):
    """Return the normalised regret on the noise-free test costs, found by listing the paths."""
    data = grid.draw(grid.Setting(N=N, beta=beta), run)
    predictor = fit(method, grid.problem(3), data.X, data.Z, run, grid.paths(3))
    lengths = data.Z_test_mean @ grid.paths(3).T
    taken = lengths[np.arange(len(lengths)), grid.shortest(3, predictor.predict(data.X_test))]
    return taken.sum() / lengths.min(axis=1).sum() - 1


def kept(function, method, *arguments):
    """Call `function`, or read what it gave before. --fresh forgets only this package's own results."""
    store = Memory(RESULTS / ("ours" if method in (OURS, EXACT_SPO) else "rivals"), verbose=0)
    return store.cache(function)(method, *arguments)


def prices(folder, rivals):
    for name, bar in PRICE_BARS.items():
        problem, task = price_task(name, folder)
        methods = [LEAST_SQUARES, *rivals, EXACT_SPO, OURS]
        predictions = {method: kept(price_predictions, method, name, folder) for method in methods}
        comparison = ddr.compare(problem, predictions, task.X_test, task.Z_test)
        print(f"\n{name}\n{comparison}")
        regret = comparison[OURS].normalized_regret
        yield f"{name}: test regret {regret:.2%}, bar {bar:.1%}", regret <= bar


def grid_cells(folder, rivals):
    runs = dict.fromkeys([LEAST_SQUARES, EXACT_SPO, OURS], RUNS) | dict.fromkeys(rivals, RIVAL_RUNS)
    regrets = {(cell, method): [] for cell in CELLS for method in runs}
    with progress_bar("3x3 grid", len(CELLS) * sum(runs.values())) as bar:
        for run, (cell, method) in itertools.product(range(RUNS), regrets):
            if run < runs[method]:
                regrets[cell, method].append(kept(grid_regret, method, cell.N, cell.beta, run))
                bar.update()

    def means(cell, methods, count):
        return [f"{np.mean(regrets[cell, method][:count]):.2%}" for method in methods]

    rows, ratios = [], []
    for cell in CELLS:
        ours = np.array(regrets[cell, OURS])
        better = np.array(min(regrets[cell, LEAST_SQUARES], regrets[cell, EXACT_SPO], key=np.mean))
        ratios.append(ours.mean() / better.mean())
        error = np.std(ours - ratios[-1] * better, ddof=1) / np.sqrt(RUNS) / better.mean()
        rows.append(
            [cell.N, cell.beta, *means(cell, list(runs)[:3], RUNS), f"{ratios[-1]:.2f} ± {error:.2f}"]
        )
    heading = ["N", "beta", *list(runs)[:3], "ours / better of the two (± standard error)"]
    show(f"3x3 grid: mean normalised regret over {RUNS} runs", heading, rows)
    if rivals:
        methods = [LEAST_SQUARES, *rivals, OURS]
        rows = [[cell.N, cell.beta, *means(cell, methods, RIVAL_RUNS)] for cell in CELLS]
        show(f"3x3 grid: the first {RIVAL_RUNS} runs", ["N", "beta", *methods], rows)
    yield f"3x3 grid: worst ratio {max(ratios):.3f}, bar {GRID_BAR}", max(ratios) <= GRID_BAR


def knapsack(size=100, items=12):
    """A problem whose decisions need a MILP solver."""
    random = np.random.default_rng(0)
    weight = random.integers(3, 10, items)
    m = pyo.ConcreteModel()
    m.worth = pyo.Param(range(items), mutable=True)
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    m.capacity = pyo.Constraint(
        expr=sum(int(weight[i]) * m.take[i] for i in m.take) <= int(weight.sum()) // 3
    )
    m.total = pyo.Objective(expr=sum(m.worth[i] * m.take[i] for i in m.take), sense=pyo.maximize)
    X = random.normal(size=(size, 3))
    Z = weight * np.exp(0.4 * X @ random.normal(size=(3, items)) + 0.2 * random.normal(size=(size, items)))
    return ddr.Problem(m, predicted=m.worth), X, Z


def search_seconds(problem, X, Z):
    """Return the CPU time of the search, and the mean of one cold fit at each of its anchored settings."""
    ddr.DDRRegressorCV(problem, cv=2, lam=1).fit(X[:10], Z[:10])  # loads whatever is loaded on first use
    started = time.process_time()
    search = ddr.DDRRegressorCV(problem).fit(X, Z)
    searched = time.process_time()
    anchored = [settings for settings in search.cv_results_["params"] if settings["anchor"]]
    for settings in anchored:
        ddr.DDRRegressor(problem, **settings).fit(X, Z)
    return searched - started, (time.process_time() - searched) / len(anchored)


def cost(folder, rivals):
    cases = {}
    for name in PRICE_BARS:
        problem, task = price_task(name, folder)
        cases[name] = problem, task.X_train, task.Z_train
    for N in (100, 500):
        data = grid.draw(grid.Setting(N=N, beta=4), 0)
        cases[f"3x3 grid, N = {N}, beta = 4"] = grid.problem(3), data.X, data.Z
    cases["12-item knapsack (MILP), N = 100"] = knapsack()
    rows, worst = [], 0.0
    for name, case in cases.items():
        whole, one = np.transpose([search_seconds(*case) for _ in range(COST_REPEATS)])
        ratios = whole / one
        worst = max(worst, np.median(ratios))
        spread = f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})"
        rows.append([name, f"{np.median(whole):.2f}", f"{np.median(one):.3f}", spread])
    heading = ["task", "search", "one anchored fit", "ratio, and its range"]
    show(f"CPU seconds: medians of {COST_REPEATS} repeats", heading, rows)
    yield f"cost of the search: at most {worst:.1f} anchored fits, bar {COST_BAR}", worst <= COST_BAR


def show(title, heading, rows):
    print(f"\n{title}\n")
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(map(str, row)), "|")


def main():
    parts = {"prices": prices, "grid": grid_cells, "cost": cost}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the two price files are")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--without-rivals", action="store_true", help="leave out Huber, boosting and PyEPO")
    parser.add_argument("--fresh", action="store_true", help="fit this package's estimators again")
    options = parser.parse_args()
    if options.fresh:
        Memory(RESULTS / "ours", verbose=0).clear(warn=False)
    rivals = [] if options.without_rivals else list(RIVALS)
    with threadpool_limits(1):
        bars = [bar for part in options.parts for bar in parts[part](options.folder.resolve(), rivals)]
    print()
    for text, met in bars:
        print("met   " if met else "MISSED", text)
    return not all(met for _, met in bars)


if __name__ == "__main__":
    sys.exit(main())
