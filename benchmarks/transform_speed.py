"""Time `transform` against the same dual written with ordinary Pyomo rules.

python benchmarks/transform_speed.py
"""

import gc
import time

import numpy as np
import pyomo.environ as pyo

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


if __name__ == "__main__":
    ours, rules = measure()
    print(f"transform {ours:.3f} s, ordinary rules {rules:.3f} s: {rules / ours:.1f} times faster")
