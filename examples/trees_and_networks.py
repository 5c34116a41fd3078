"""
Trees and networks
==================

DDR's objective can train more than a linear map. Here a tree and a small network forecast the costs of a
shortest path on a 3x3 grid. The costs are a fourth power of the features (``beta=4``), with noise.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model
from pyomo_ddr.torch import DDRLoss

path = shortest_path_model(grid=3)
problem = ddr.Problem(path, predicted=path.cost)
X, Z, Z_mean = make_shortest_path(2300, grid=3, beta=4, random_state=0)
# Costs near 1 suit a network's first weights. The test costs are free of noise.
unit = Z[:300].mean()
X, Z, X_test, Z_test = X[:300], Z[:300] / unit, X[300:], Z_mean[300:] / unit

# %%
# A tree
# ------
# Each split is the one that lowers V most, and each leaf is solved exactly. With the anchor and
# ``mu=-1``, V is the squared error plus ``lam`` times the SPO+ loss. The tree scores itself by regret, so
# scikit-learn's search can choose ``lam``.

shape = {"max_depth": 3, "min_samples_leaf": 20}
anchored = ddr.DDRTreeRegressor(problem, mu=-1, anchor=True, max_thresholds=8, **shape)
tree = GridSearchCV(anchored, {"lam": [0, 1, 10]}, cv=3).fit(X, Z).best_estimator_
print(f"lam = {tree.lam_:g}")
tree.plot()
plt.show()

# %%
# ``rules()`` gives the same as text. CART, which splits by squared error alone, is the tree to beat.

cart = DecisionTreeRegressor(random_state=0, **shape).fit(X, Z)
print(ddr.compare(problem, {"CART": cart, "DDR tree": tree}, X_test, Z_test))

# %%
# The optimal tree
# ----------------
# ``method="optimal"`` goes on from the greedy tree by a mixed-integer programme, in SCIP or Gurobi. It
# suits very small data, and reports how far from the best of all trees it may still be.

small = {"lam": 1, "mu": 0.75, "max_depth": 2, "max_thresholds": 2}
greedy = ddr.DDRTreeRegressor(problem, **small).fit(X[:8, :3], Z[:8])
optimal = ddr.DDRTreeRegressor(problem, **small, method="optimal").fit(X[:8, :3], Z[:8])
print(f"V: greedy {greedy.objective_:.4f}, optimal {optimal.objective_:.4f} (gap {optimal.gap_:.0e})")

# %%
# A network
# ---------
# ``DDRLoss`` takes the place of ``MSELoss``. At ``lam=0`` it is the squared error, so each pair of runs
# below differs in nothing else.

features, costs, test_features = (torch.tensor(each, dtype=torch.float32) for each in (X, Z, X_test))


def train(width, lam):
    """Train a network with one hidden layer, and return its test predictions."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(5, width), torch.nn.ReLU(), torch.nn.Linear(width, 12))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    loss = DDRLoss(problem, lam=lam, mu=-1, anchor=True)
    for _ in range(40):
        for batch in torch.randperm(len(X)).split(32):
            optimiser.zero_grad()
            loss(network(features[batch]), costs[batch]).backward()
            optimiser.step()
    return network(test_features).detach().numpy()


print(ddr.compare(problem, {"squared error": train(8, lam=0), "DDR": train(8, lam=1)}, X_test, Z_test))

# %%
# DDR helps where the predictor cannot fit everything, and must choose what to get right. A wider network
# can fit these costs, and the same ``lam`` then does harm. Choose it on held-out data, with 0 on the list.

print(ddr.compare(problem, {"squared error": train(32, lam=0), "DDR": train(32, lam=1)}, X_test, Z_test))
