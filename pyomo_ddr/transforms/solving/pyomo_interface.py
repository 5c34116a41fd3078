"""``SolverFactory("ddr")``: Pyomo's solver interface around `routes`."""

from __future__ import annotations

import datetime
import logging
import math
import time
from contextlib import ExitStack
from importlib.metadata import version
from types import MappingProxyType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tee import TeeStream, capture_output
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddr.conic.control import DEFAULT_GAP
from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.transforms.edits import snapshot
from pyomo_ddr.transforms.record import Solved, find_record
from pyomo_ddr.transforms.scratch import keeping_values, variables_of
from pyomo_ddr.transforms.solving.loader import Loader, import_suffixes
from pyomo_ddr.transforms.solving.routes import solve
from pyomo_ddr.transforms.solving.run import Run
from pyomo_ddr.validation.options import check_choice, check_option

logger = logging.getLogger("pyomo.solvers.ddr")

# How a solve ended, each variable with its value, and the objective there.
_Answer = tuple[Solved, list[tuple[Any, float]], float | None]

_CONDITIONS = MappingProxyType(
    {
        "optimal": TerminationCondition.convergenceCriteriaSatisfied,
        "local": TerminationCondition.convergenceCriteriaSatisfied,
        "infeasible": TerminationCondition.provenInfeasible,
        "unbounded": TerminationCondition.unbounded,
        "time limit": TerminationCondition.maxTimeLimit,
        "iteration limit": TerminationCondition.iterationLimit,
        "inaccurate": TerminationCondition.minStepLength,
        "error": TerminationCondition.error,
    }
)
# For training models only.
_ADVICE = MappingProxyType(
    {
        "infeasible": (
            "Check the edits. Limits on the weights can also put tau out of reach, or raise the least loss "
            "by more than rho."
        ),
        "unbounded": "Lower lam, or add a ridge penalty or bounds on the weights.",
    }
)


# Each error is both ours and the one that Pyomo's own solvers raise.
class NoOptimumError(InputError, NoOptimalSolutionError):
    """The model is infeasible or unbounded."""


class StoppedShortError(SolveError, NoOptimalSolutionError):
    """The solve ended before it reached an optimum."""


class DDRSolver(SolverBase):
    """Solve a training model, or any other convex LP, QP or second-order cone model, with no licence.

    The solver options are ``method`` ("auto", or "general" to solve the model as written even when it is
    unedited), ``tol`` (the relative gap, 1e-8) and ``time_limit``. Whatever they are, a solution holds in the
    model's own rows, bounds and units.
    """

    CONFIG = SolverConfig()

    def available(self) -> Availability:
        """Return that the solver is always available."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the package's version."""
        return tuple(int(part) for part in version("pyomo-ddr").split(".") if part.isdigit())

    def solve(self, model: BlockData, **options: Any) -> Results:
        """Solve `model`, and return Pyomo's results."""
        config = self.config(value=options, preserve_implicit=True)
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError(f"Expected a concrete Pyomo model to solve, not {type(model).__name__}.")
        results, run = Results(), _read_options(model, config)
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.timezone.utc)
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        timer.start("solve")
        with ExitStack() as stack:
            stack.callback(timer.stop, "solve")
            if config.tee:
                # HiGHS and Clarabel write to the process's own output, and not to Python's.
                stack.enter_context(capture_output(TeeStream(*config.tee), capture_fd=True))
            solve_apart = _solve_training_model if find_record(model) else _solve_plain_model
            solved, pairs, results.incumbent_objective = solve_apart(model, run)
            run.log(solved.describe())
        StaleFlagManager.mark_all_as_stale()

        results.solution_loader = loader = Loader(model, solved, pairs, run.outcome)
        results.termination_condition = _CONDITIONS[solved.status]
        if solved.has_point:
            is_optimal = solved.status == "optimal"
            results.solution_status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
        results.objective_bound = None if math.isnan(solved.bound) or not _objectives(model) else solved.bound
        results.solver_name, results.solver_version, results.solver_config = "ddr", self.version(), config
        results.solver_log = solved.describe()
        results.extra_info.method, results.extra_info.gap = solved.method, solved.gap

        if config.load_solutions and solved.has_point:
            loader.load_solution()
        elif config.load_solutions:
            loader.remember()
        results.timing_info.wall_time = time.monotonic() - run.started
        if solved.status not in ("optimal", "local"):
            if config.raise_exception_on_nonoptimal_result:
                kind = NoOptimumError if solved.status in ("infeasible", "unbounded") else StoppedShortError
                raise kind(solved.describe())
            logger.warning(solved.describe())
        return results


def _objectives(model: BlockData) -> list[Any]:
    return list(model.component_data_objects(pyo.Objective, active=True))


def _solve_plain_model(model: BlockData, run: Run) -> _Answer:
    """Solve any convex model. The variables that it does not use get no value."""
    solved, outcome = solve(model, run), run.outcome
    if outcome is None or not solved.has_point:
        return solved, [], None
    pairs = outcome.pairs() + [(variable, variable.value) for variable in outcome.reading.fixed]
    return solved, pairs, outcome.objective if _objectives(model) else None


def _solve_training_model(model: BlockData, run: Run) -> _Answer:
    """Solve a training model, and give a value to all its variables, without leaving any in them."""
    pairs, objective = [], None
    # The rows of a model that is itself a block can use its parent's variables.
    with keeping_values(variables_of(model.model())):
        solved = solve(model, run)
        if solved.has_point:
            used = run.outcome.reading.variables if run.outcome else []
            variables = {id(variable): variable for variable in (*variables_of(model), *used)}.values()
            pairs = [(variable, variable.value) for variable in variables if variable.value is not None]
            if objectives := _objectives(model):
                objective = run.outcome.objective if run.outcome else pyo.value(objectives[0])
    solved.message = solved.message or _ADVICE.get(solved.status, "")
    solved.state = snapshot(model)
    return solved, pairs, objective


def _read_options(model: BlockData, config: Any) -> Run:
    options = dict(config.solver_options.value())
    method = check_choice("method", options.pop("method", "auto"), ("auto", "general"))
    tol = check_option("tol", options.pop("tol", DEFAULT_GAP))
    time_limit = check_option("time_limit", options.pop("time_limit", config.time_limit))
    if options:
        raise InputError(
            f"The solver has no option {next(iter(options))!r}. It takes method, tol and time_limit."
        )
    # Only the general route knows the duals of the model as written.
    if import_suffixes(model):
        method = "general"
    return Run(method, tol, time_limit, bool(config.tee))


class LegacyDDRSolver(LegacySolverWrapper, DDRSolver):
    """The solver as ``pyo.SolverFactory`` returns it."""

    def solve(self, model: BlockData, *args: Any, **options: Any) -> Any:
        """Solve `model`. The options hold for this call only."""
        # Pyomo's wrapper writes a call's options into the solver, and replaces those that it had.
        call = type(self)()
        call.config.set_value(
            {
                name: value
                for name, value in self.config.items()
                if name in call.config and name != "solver_options"
            }
        )
        given = options.pop("options", None) or options.pop("solver_options", None) or {}
        options["options"] = {**self.options.value(), **given}
        return LegacySolverWrapper.solve(call, model, *args, **options)

    def _map_results(self, model: BlockData, results: Results) -> tuple[Any, Any]:
        legacy, solution = super()._map_results(model, results)
        legacy.solver.name = "ddr"
        legacy.solver.termination_message = legacy.solver.message = results.solver_log
        legacy.solver.method, legacy.solver.gap = results.extra_info.method, results.extra_info.gap
        legacy.solver.wallclock_time = results.timing_info.wall_time
        has_converged = results.termination_condition == _CONDITIONS["local"]
        if has_converged and results.solution_status == SolutionStatus.feasible:
            legacy.solver.termination_condition = pyo.TerminationCondition.locallyOptimal
        return legacy, solution

    def _solution_handler(self, load_solutions: bool, model: BlockData, results: Any, *legacy: Any) -> Any:
        # Pyomo reads only the Suffixes from `model` here, and would ask a MILP for duals to put in them.
        asker = model if results.solution_loader.has_duals else None
        return super()._solution_handler(load_solutions, asker, results, *legacy)


SolverFactory.register("ddr", doc="Decision-Driven Regularization")(DDRSolver, LegacyDDRSolver)
