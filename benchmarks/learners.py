"""Time the greedy tree and the PyTorch loss against their peers, as ratios within one run.

python benchmarks/learners.py
"""

import time
from functools import partial

import numpy as np
import peers
import pyepo
import torch
from pyepo.model.grb import shortestPathModel
from rivals_pyepo import BATCH, quiet_dataset
from sklearn.tree import DecisionTreeRegressor
from speed import PAPER, best_of_three

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model
from pyomo_ddr.torch import DDRLoss

GRID, N, DEPTH, EPOCHS = 5, 1000, 3, 30


def tree(model, X, Z, X_test, Z_test):
    def fit():
        started = time.perf_counter()
        fitted = ddr.DDRTreeRegressor(ddr.Problem(model, predicted=model.cost), max_depth=DEPTH, **PAPER)
        fitted.fit(X, Z)
        return time.perf_counter() - started, fitted

    seconds, fitted = best_of_three(fit)
    problem = fitted.problem
    arrays = peers.grid_arrays(list(model.arcs))
    loop, value = best_of_three(partial(peers.value_by_loop, arrays, Z, fitted.predict(X), **PAPER))
    np.testing.assert_allclose(fitted.objective_, value, rtol=1e-6)
    print(f"Tree of depth {DEPTH}: {seconds:.3g} s, one HiGHS loop {loop:.3g} s: {seconds / loop:.1f} loops")
    cart = DecisionTreeRegressor(max_depth=DEPTH, random_state=0).fit(X, Z)
    print(ddr.compare(problem, {"CART": cart, "DDR tree": fitted}, X_test, Z_test))


def epochs(loss, columns):
    """Train a linear layer. Yield the seconds and the mean loss of each epoch."""
    torch.manual_seed(0)
    layer, shuffle = (
        torch.nn.Linear(columns[0].shape[1], columns[1].shape[1]),
        torch.Generator().manual_seed(0),
    )
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.01)
    for _ in range(EPOCHS):
        started, total = time.perf_counter(), 0.0
        for rows in torch.randperm(N, generator=shuffle).split(BATCH):
            x, *labels = (column[rows] for column in columns)
            optimiser.zero_grad()
            value = loss(layer(x), *labels)
            value.backward()
            optimiser.step()
            total += value.item() * len(rows)
        yield time.perf_counter() - started, total / N


def network(model, X, Z):
    theirs = shortestPathModel((GRID, GRID))
    columns = quiet_dataset(theirs, X, Z)[torch.arange(N)]
    spo_plus = DDRLoss(ddr.Problem(model, predicted=model.cost), lam=1, mu=-1, anchor=True, loss=None)
    # They take their epochs in turn, so that a busy spell does not fall on one alone.
    runs = (
        epochs(spo_plus, columns[:2]),
        epochs(pyepo.func.SPOPlus(theirs, processes=1), columns),
        epochs(torch.nn.MSELoss(), columns[:2]),  # what the training loop costs without any solve
    )
    seconds, losses = np.array(list(zip(*runs, strict=True))).T
    np.testing.assert_allclose(losses[0], losses[1], rtol=1e-3)
    ours, peer, floor = np.median(seconds, axis=1)
    print(f"Median epoch of SPO+: {ours:.3g} s, PyEPO {peer:.3g} s: {peer / ours:.1f} times faster")
    print(f"With MSELoss it takes {floor:.3g} s, so no loss could pass {peer / floor:.1f} times")


if __name__ == "__main__":
    path = shortest_path_model(GRID)
    X, Z, Z_mean = make_shortest_path(N + 10_000, grid=GRID, random_state=0)
    tree(path, X[:N], Z[:N], X[N:], Z_mean[N:])
    network(path, X[:N], Z[:N])
