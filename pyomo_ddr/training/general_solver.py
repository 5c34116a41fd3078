"""The training problem's dual as one sparse QP, for the general solver when the fast methods fail."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.conic import ConicProblem, solve_conic
from pyomo_ddr.programme.batch import Array, SampleMatrix
from pyomo_ddr.training.objective import Proposal, TrainingProblem

_LARGEST_ENTRIES = 5_000_000


def suits_general_solver(task: TrainingProblem) -> bool:
    """Tell whether the task is continuous, and small enough to hand over."""
    valuation, k = task.valuation, task.loss_term.design.shape[1]
    batch = valuation.batch
    entries = batch.size * (len(batch.A.rows) + k * len(batch.M.rows))
    entries += k * sum(box.cost.size for box in task.loss_term.boxes)
    return not (valuation.oracle.integer and task.lam) and entries <= _LARGEST_ENTRIES


def solve_generally(task: TrainingProblem, time_limit: float | None) -> tuple[str, Proposal | None]:
    """Return the dual's status and solution. Its variables are the weights, the decisions and the boxes'."""
    loss_term, batch = task.loss_term, task.valuation.batch
    size, (groups, k), boxes = batch.size, loss_term.design.shape, loss_term.boxes
    per_output = np.repeat(batch.sense * (1 - task.mu) * task.weight, batch.M.shape[0])
    couplings = [task.valuation.design.matrix().T @ sp.diags(per_output) @ _block_diagonal(batch.M, size)]
    couplings += [box.design.matrix().T @ sp.diags(_flat(box.weight, box.cost.shape)) for box in boxes]
    hessian = sp.kron(sp.identity(groups), sp.csr_matrix(loss_term.hessian))
    sizes = [groups * k, task.origin_cost.size, *(box.cost.size for box in boxes)]
    rows = _block_diagonal(batch.A, size)
    before, after = (sp.csr_matrix((rows.shape[0], width)) for width in (sizes[0], sum(sizes[2:])))
    pull = task.pull(np.zeros(task.origin_cost.shape)).ravel()
    row_shape, reach = (size, batch.A.shape[0]), np.ones(sum(sizes[2:]))
    # Where the loss has no curvature the weights appear nowhere, and are read from the multipliers.
    free = np.full(sizes[0], np.inf)
    curvatures = [np.zeros(sizes[1]), *(_flat(box.curvature, box.cost.shape) for box in boxes)]
    costs = [task.weight[:, None] * task.origin_cost, *(box.cost for box in boxes)]
    problem = ConicProblem(
        cost=np.concatenate([np.zeros(sizes[0]), *(cost.ravel() for cost in costs)]),
        A=sp.vstack(
            [sp.hstack([hessian, *(-part for part in couplings)]), sp.hstack([before, rows, after])]
        ).tocsr(),
        row_lower=np.concatenate([pull, _flat(batch.row_lower, row_shape)]),
        row_upper=np.concatenate([pull, _flat(batch.row_upper, row_shape)]),
        lower=np.concatenate([-free, _flat(batch.lower, task.origin_cost.shape), -reach]),
        upper=np.concatenate([free, _flat(batch.upper, task.origin_cost.shape), reach]),
        hessian=sp.block_diag([hessian, sp.diags(np.concatenate(curvatures))], format="csr"),
    )
    solution = solve_conic(problem, time_limit=time_limit, tol=1e-11)
    if solution.x is None or solution.row_duals is None or solution.reduced_costs is None:
        return solution.status, None
    _, y, *x = np.split(solution.x, np.cumsum(sizes)[:-1])
    missed = problem.A @ solution.x
    missed = np.maximum(np.maximum(problem.row_lower - missed, missed - problem.row_upper), 0.0)
    outside = np.maximum(np.maximum(problem.lower - solution.x, solution.x - problem.upper), 0.0)
    worth = (np.abs(solution.row_duals) * missed)[sizes[0] :].sum() + np.abs(solution.reduced_costs) @ outside
    multipliers = [values.reshape(box.cost.shape) for values, box in zip(x, boxes, strict=True)]
    theta = solution.row_duals[: sizes[0]].reshape(groups, k)
    return solution.status, Proposal(theta, y.reshape(task.origin_cost.shape), multipliers, float(worth))


def _flat(values: Array | float, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(values, shape).ravel()


def _block_diagonal(matrix: SampleMatrix, size: int) -> sp.csr_matrix:
    (height, width), sample = matrix.shape, np.arange(size)[:, None]
    places = ((sample * height + matrix.rows).ravel(), (sample * width + matrix.columns).ravel())
    entries = _flat(matrix.data, (size, len(matrix.rows)))
    return sp.csr_matrix((entries, places), shape=(size * height, size * width))
