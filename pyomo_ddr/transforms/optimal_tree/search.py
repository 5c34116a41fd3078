"""The optimal tree by SCIP or Gurobi, with exact leaves and the gap that is left."""

from __future__ import annotations

import importlib.util
import time
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from pyomo_ddr.errors import MissingExtraError, SolveError
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.transforms.optimal_tree.programme import TreeProgramme
from pyomo_ddr.trees.greedy import Node
from pyomo_ddr.trees.leaves import Leaves

# By our name: the package, and Pyomo's interface to it that takes a quadratic objective.
_SOLVERS = (("gurobi", "gurobipy", "gurobi_persistent"), ("scip", "pyscipopt", "scip_direct"))
# Shares of the objective's span: what the solver is asked for, and what its tolerances can prove.
_AIM, _ACCURACY = 1e-6, 1e-4
# SCIP refuses a longer time limit.
_MOST_SECONDS = 1e20


@dataclass(frozen=True)
class OptimalTree:
    """The best tree found, a lower bound on the V of all trees, and the model if one was needed."""

    root: Node
    bound: float
    status: str
    model: Any = None

    @property
    def gap(self) -> float:
        """The distance to the bound, as a share of the size of V's two terms."""
        gap = max(self.root.total - self.bound, 0.0)
        return gap / max(sum(leaf.size for leaf in self.root.ends()), gap) if gap else 0.0


def installed_solvers(choice: str) -> list[str]:
    """Return the Pyomo interfaces to try in turn, or say what to install."""
    asked = [each for each in _SOLVERS if choice in ("auto", each[0])]
    found = [interface for _, package, interface in asked if importlib.util.find_spec(package)]
    if not found:
        commands = " or ".join(f"'pip install {package}'" for _, package, _ in reversed(asked))
        raise MissingExtraError(
            f"method='optimal' needs a mixed-integer quadratic solver. Run {commands}, "
            "or use method='greedy'."
        )
    return found


def optimise_tree(
    problem: Problem,
    leaves: Leaves,
    ranks: Array,
    start: Node,
    depth: int,
    least_size: int,
    solvers: list[str],
) -> OptimalTree:
    """Improve on the tree `start` until it is proved best or the time is up."""
    best, bound = start, leaves.floor
    error = sum(leaf.error for leaf in start.ends())
    if not (depth and ranks.any() and len(ranks) >= 2 * least_size) or start.total - bound <= 2 * error:
        stalled = any(leaf.status != "optimal" for leaf in start.ends())
        return OptimalTree(start, start.total - error, "stalled" if stalled else "optimal")
    if leaves.late:
        return OptimalTree(start, bound, "time limit")

    programme = TreeProgramme(problem, leaves, ranks, depth, least_size, start.total)
    programme.add_cuts(start)
    enough, going = _ACCURACY * programme.span + error, True
    while going and best.total - bound > enough:
        programme.start_from(best)
        results = _solve(programme.model, solvers, leaves.deadline)
        if results.objective_bound is not None:
            bound = max(bound, programme.value_of(results.objective_bound))
        late = results.termination_condition == TerminationCondition.maxTimeLimit
        going = False
        if results.incumbent_objective is not None:
            results.solution_loader.load_vars()
            found = programme.read()
            # With integer decisions the cuts only bound V from below, until they are the ones it needs.
            going = not (late or leaves.late) and programme.add_cuts(found) > 0
            found.prune()
            best = found if found.total < best.total - error else best
    if bound > best.total + enough:  # the solver's rounding has cut off a tree that exists
        return OptimalTree(best, leaves.floor, "stalled", programme.model)
    short = "time limit" if leaves.late or late else "stalled"
    return OptimalTree(best, bound, "optimal" if best.total - bound <= enough else short, programme.model)


def _solve(model: Any, solvers: list[str], deadline: float) -> Any:
    """Solve with the first solver that accepts the model, and drop from `solvers` those that do not."""
    while True:
        try:
            results = SolverFactory(solvers[0]).solve(
                model,
                time_limit=min(max(deadline - time.monotonic(), 0.0), _MOST_SECONDS),
                rel_gap=0.0,
                abs_gap=_AIM,
                warmstart_discrete_vars=True,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
            )
        # The solvers share no class of error, and a missing or small licence shows only here.
        except Exception as error:
            name = solvers.pop(0).partition("_")[0]
            if not solvers:
                raise SolveError(
                    f"The solver {name!r} failed on the optimal tree's programme: {error}\n"
                    "Use method='greedy', or another solver: 'pip install pyscipopt' needs no licence."
                ) from error
        else:
            if results.termination_condition == TerminationCondition.interrupted:
                raise KeyboardInterrupt
            return results
