"""Linear predictors trained with PyEPO's losses. `rivals.fit_rival` is the way in."""

import contextlib
import io
import itertools
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pyepo
import torch
from pyepo.data.dataset import optDataset
from pyepo.model.opt import optModel

BATCH = 32
LEARNING_RATE = 0.03


@dataclass(frozen=True)
class Linear:
    """`coef` has shape (d, p), or (q,) for per-item features."""

    coef: np.ndarray
    intercept: np.ndarray

    def predict(self, X):
        return X @ self.coef.T + self.intercept


def time_plain_spo_plus(X, Z, *, grid=5, epochs=30, seed=0, clock=time.perf_counter):
    """Run SPO+ on the grid as a PyEPO user does: its Gurobi model, batches of 32, Adam at 0.01.

    Returns the seconds (building the model and solving for the true decisions included) and the predictor.
    """
    from pyepo.model.grb import shortestPathModel

    torch.manual_seed(seed)
    layer = torch.nn.Linear(X.shape[1], Z.shape[1])
    # The first optimiser of a process imports much of torch, which is no part of training.
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.01)
    start = clock()
    model = shortestPathModel((grid, grid))
    loader = torch.utils.data.DataLoader(quiet_dataset(model, X, Z), batch_size=BATCH, shuffle=True)
    loss = pyepo.func.SPOPlus(model, processes=1)
    for _ in range(epochs):
        for x, z, decision, value in loader:
            optimiser.zero_grad()
            loss(layer(x), z, decision, value).backward()
            optimiser.step()
    return clock() - start, Linear(_array(layer.weight), _array(layer.bias))


def patience(n_samples):
    """Return the epochs to wait for a gain: at least 10, and at least 150 batches."""
    return max(10, 150 * BATCH // n_samples)


def train(name, choose, seed, X, Z):
    """Yield a predictor after each epoch, starting from the mean of Z.

    X and Z are rescaled, so that one learning rate suits all units. The predictor averages the weights over
    the later half of the epochs so far, because the noise in Adam's last step can double the regret.
    """
    per_item = X.ndim == 3
    sample_axes = (0, 1) if per_item else 0
    centre, spread = X.mean(axis=sample_axes), X.std(axis=sample_axes)
    spread[spread == 0] = 1
    mean = Z.mean(axis=sample_axes)
    unit = np.abs(Z - mean).mean() or 1.0

    model = _Model(choose, Z.shape[1], unit)
    data = quiet_dataset(model, (X - centre) / spread, Z / unit)
    loss = _loss(name, model, data, seed)
    weight = torch.zeros((X.shape[2],) if per_item else (X.shape[1], Z.shape[1]), requires_grad=True)
    bias = torch.tensor(mean / unit, dtype=torch.float32, requires_grad=True)
    optimiser = torch.optim.Adam([weight, bias], lr=LEARNING_RATE, fused=True)
    shuffle = torch.Generator().manual_seed(seed)
    weights, biases = [], []
    for epoch in itertools.count():
        for rows in torch.randperm(len(X), generator=shuffle).split(BATCH):
            x, *labels = data[rows]
            optimiser.zero_grad()
            loss(x @ weight + bias, *labels).backward()
            optimiser.step()
        weights.append(_array(weight))
        biases.append(_array(bias))
        coef = unit * np.mean(weights[epoch // 2 :], axis=0).T / spread
        yield Linear(coef, unit * np.mean(biases[epoch // 2 :], axis=0) - coef @ centre)


def _loss(name, model, data, seed):
    """Return the loss as a function of (prediction, true cost, true decision, true value)."""
    if name == "spo+":
        return model.serve(pyepo.func.SPOPlus(model))
    if name == "pfy":
        fenchel_young = model.serve(pyepo.func.PFY(model, n_samples=3, seed=seed))
        return lambda predicted, z, decision, value: fenchel_young(predicted, decision)
    if name == "pg":
        loss = model.serve(pyepo.func.PG(model, sigma=0.5, two_sides=True))
    else:
        loss = model.serve(pyepo.func.lsLTR(model, dataset=data))
    return lambda predicted, z, decision, value: loss(predicted, z)


class _Model(optModel):
    """Any problem as a PyEPO model: the predicted costs, then one fixed cost of 1 for the known part."""

    def __init__(self, choose, outputs, unit):
        self._choose, self._outputs, self._unit = choose, outputs, unit
        super().__init__()

    def get_config(self):
        # Overriding this stops PyEPO from deep-copying the oracle.
        return {}

    def _getModel(self):
        return None, range(self._outputs)

    @property
    def c_pred_index(self):
        return np.arange(self._outputs)

    def _fullCost(self, predicted):
        if isinstance(predicted, np.ndarray):
            return np.append(predicted, 1.0)
        return torch.nn.functional.pad(predicted, (0, 1), value=1.0)

    def setObj(self, cost):
        self._cost = cost

    def solve(self):
        return self._solve_all(self._cost[None])[0]

    def serve(self, loss):
        """Stand in for the pool of workers of `loss`, which then hands over a whole batch in one call."""
        loss.processes = 2
        loss.pool = SimpleNamespace(amap=lambda _, costs: SimpleNamespace(get=lambda: self._solve_all(costs)))
        return loss

    def _solve_all(self, costs):
        costs = costs.astype(float)
        decisions = self._choose(self._unit * costs[:, :-1] / costs[:, -1:])
        decisions[:, -1] /= self._unit
        return list(zip(decisions, np.sum(decisions * costs, axis=1), strict=True))


def quiet_dataset(model, X, Z):
    # optDataset has no switch for its progress bar.
    with contextlib.redirect_stderr(io.StringIO()):
        return optDataset(model, X, Z)


def _array(tensor):
    return tensor.detach().numpy().astype(float)
