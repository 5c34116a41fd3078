"""Time `transform` and the solves of edited training models, as ratios within one run.

    python benchmarks/transform_speed.py [folder with the data files]

Without the folder, the cases on real prices are left out.
"""

import argparse
import gc
import logging
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import tasks

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model

LAM, MU = 0.8, 0.75


def write_with_rules(path, X, Z):
    """The dual that `transform` emits for the shortest path, with the loss from the Gram matrix."""
    N, p = X.shape
    arcs, sink = list(path.arcs), path.nodes.last()
    column = {arc: j for j, arc in enumerate(arcs)}
    features, outcomes = X.tolist(), Z.tolist()
    design = np.column_stack([X, np.ones(N)])
    gram, cross = (design.T @ design / N).tolist(), (design.T @ Z / N).tolist()

    m = pyo.ConcreteModel()
    m.samples, m.features = pyo.RangeSet(0, N - 1), pyo.RangeSet(0, p - 1)
    m.arcs, m.nodes = pyo.Set(initialize=arcs), pyo.RangeSet(0, sink)
    m.weight, m.intercept = pyo.Var(m.arcs, m.features), pyo.Var(m.arcs)
    m.potential = pyo.Var(m.samples, m.nodes)
    m.upper_bound = pyo.Var(m.samples, m.arcs, bounds=(None, 0))

    @m.Expression(m.samples, m.arcs)
    def prediction(m, n, i, j):
        return sum(features[n][k] * m.weight[i, j, k] for k in range(p)) + m.intercept[i, j]

    @m.Constraint(m.samples, m.arcs)
    def reduced_cost(m, n, i, j):
        priced = m.potential[n, j] - m.potential[n, i] + m.upper_bound[n, i, j]
        return priced - (1 - MU) * m.prediction[n, i, j] <= MU * outcomes[n][column[i, j]]

    def squared_error(arc):
        w = [*(m.weight[arc, k] for k in range(p)), m.intercept[arc]]
        quadratic = sum(gram[a][b] * w[a] * w[b] for a in range(p + 1) for b in range(p + 1))
        return quadratic - 2 * sum(cross[a][column[arc]] * w[a] for a in range(p + 1))

    m.loss = pyo.Expression(expr=sum(squared_error(arc) for arc in arcs) + float((Z**2).sum()) / N)
    ends = sum(m.potential[n, sink] - m.potential[n, 0] for n in m.samples)
    m.valuation = pyo.Expression(expr=(ends + sum(m.upper_bound.values())) / N)
    m.objective = pyo.Objective(expr=m.loss - LAM * m.valuation)
    return m


def write_with_transform(path, X, Z):
    return ddr.transform(path, X, Z, predicted=path.cost, lam=LAM, mu=MU)


def least_time(write, *data, repeats):
    times = []
    for _ in range(repeats):
        gc.collect()
        started = time.process_time()
        model = write(*data)
        times.append(time.process_time() - started)
        del model
    return min(times)


def measure(grid=5, n_samples=1000, repeats=5):
    """Return the CPU seconds of `transform` and of the rules, after checking that both give the same V."""
    path = shortest_path_model(grid)
    X, Z, _ = make_shortest_path(n_samples, grid=grid, random_state=0)
    values = []
    for write in (write_with_transform, write_with_rules):
        small = write(path, X[:20], Z[:20])
        pyo.assert_optimal_termination(pyo.SolverFactory("ddr").solve(small))
        values.append(pyo.value(small.objective))
    np.testing.assert_allclose(*values, rtol=1e-6)
    return tuple(
        least_time(write, path, X, Z, repeats=repeats) for write in (write_with_transform, write_with_rules)
    )


def timed_solve(training, **arguments):
    """Return the CPU seconds, the wall-clock seconds and the results of one solve."""
    gc.collect()
    cpu, wall = time.process_time(), time.perf_counter()
    results = pyo.SolverFactory("ddr").solve(training, **arguments)
    return time.process_time() - cpu, time.perf_counter() - wall, results


def limit_weights(training):
    """Prices rise with yesterday's mean and with the load, and the first weight is at most 2 on average."""
    for hour in training.outputs:
        for feature in (0, 3):
            training.weight[hour, feature].setlb(0)
    mean = sum(training.weight[:, 0]) / len(training.outputs)
    training.cap = pyo.Constraint(expr=mean <= 2)


def print_limits_on_weights(folder, lam):
    task, seconds, values = tasks.battery(folder), [], []
    training = ddr.transform(task.problem, task.X, task.Z, lam=lam, mu=-1, anchor=True)
    for edit in (lambda _: None, limit_weights, lambda model: model.weight.setlb(0)):
        edit(training)
        cpu, _, results = timed_solve(training)
        pyo.assert_optimal_termination(results)
        seconds.append(cpu)
        values.append(pyo.value(training.objective))
    assert values[0] < values[1] < values[2], "the limits must bind"
    print(
        f"anchored battery, lam = {lam}: unedited {seconds[0]:.2f} s; in unedited solves, two signs for each "
        f"hour and one row {seconds[1] / seconds[0]:.1f}, all signs and the row {seconds[2] / seconds[0]:.1f}"
    )


def print_time_limit(title, training, limit):
    """Solve with a bound on the weights, and then with an edit that needs the model as written."""
    for route in ("a bound", "a changed loss"):
        if route == "a bound":
            training.weight.setlb(0)
        else:
            training.loss.expr *= 2
        cpu, wall, results = timed_solve(training, timelimit=limit)
        ending = results.solver.termination_condition
        print(f"{title} with {route}, timelimit={limit}: {wall:.2f} s, {cpu:.2f} s of CPU, {ending}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    path = shortest_path_model(5)
    X, Z, _ = make_shortest_path(1500, grid=5, random_state=0)
    timed_solve(ddr.transform(path, X[:50], Z[:50], predicted=path.cost, lam=30))  # loads the compiled code

    ours, rules = measure()
    print(f"transform {ours:.3f} s, ordinary rules {rules:.3f} s: {rules / ours:.1f} times faster")
    print_time_limit("5x5 grid, N = 1,500,", write_with_transform(path, X, Z), 1)
    if folder:
        for lam in (10, 1000):
            print_limits_on_weights(folder, lam)
        task = tasks.knapsack(folder).first(100)
        training = ddr.transform(task.problem, task.X, task.Z, lam=10, mu=-1, anchor=True)
        print_time_limit("knapsack, N = 100,", training, 2)


if __name__ == "__main__":
    main()
