"""``SolverFactory("ddr")``: Pyomo's solver interface around `solving`."""

from __future__ import annotations

import datetime
import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from importlib.metadata import version
from types import MappingProxyType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.tee import TeeStream
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.transforms.edits import snapshot
from pyomo_ddr.transforms.record import Solved, find_record
from pyomo_ddr.transforms.scratch import assign, keeping_values, variables_of
from pyomo_ddr.transforms.solving.general import ModelSolution
from pyomo_ddr.transforms.solving.routes import Run, solve
from pyomo_ddr.validation.options import check_choice, check_option

logger = logging.getLogger("pyomo.solvers.ddr")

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


class _Loader(SolutionLoader):
    """The solution of one solve, kept apart from the model."""

    def __init__(
        self, model: BlockData, solved: Solved, values: ComponentMap, outcome: ModelSolution | None
    ) -> None:
        self._pyomo_model, self._solved, self._values, self._outcome = model, solved, values, outcome

    def get_number_of_solutions(self) -> int:
        return int(self._solved.has_point)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if not self._solved.has_point:
            raise SolveError(f"There is no solution to load. {describe(self._solved)}")
        return self._select(self._values, vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        values = self.get_vars(vars_to_load)
        StaleFlagManager.mark_all_as_stale()
        assign(values.keys(), values.values())
        StaleFlagManager.mark_all_as_stale(delayed=True)
        if vars_to_load is None:
            self.remember()

    def remember(self) -> None:
        """Tell an emitted model how its values came about."""
        if record := find_record(self._pyomo_model):
            self._solved.values = [variable.value for variable in variables_of(self._pyomo_model)]
            record.solved = self._solved

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(self._select(self._with_duals().duals, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return self._select(self._with_duals().reduced_costs, vars_to_load)

    def load_import_suffixes(self) -> None:
        if self._solved.has_point and self._outcome:
            super().load_import_suffixes()

    def _with_duals(self) -> ModelSolution:
        if self._outcome is None:
            raise SolveError("This solve gave no duals. Pass options={'method': 'general'} to get them.")
        return self._outcome

    @staticmethod
    def _select(values: Mapping[Any, float], keys: Sequence[Any] | None) -> Mapping[Any, float]:
        return values if keys is None else ComponentMap((key, values[key]) for key in keys)


def describe(solved: Solved) -> str:
    """Say how a solve ended."""
    gap = f", at a relative gap of {solved.gap:.1e}" if math.isfinite(solved.gap) else ""
    ending = "The training problem is" if solved.status in ("infeasible", "unbounded") else "The solve ended:"
    advice = {
        "infeasible": (
            "Check the edits. Limits on the weights can also put tau out of reach, or raise the least loss "
            "by more than rho."
        ),
        "unbounded": "Lower lam, or add a ridge penalty or bounds on the weights.",
    }
    details = solved.message or advice.get(solved.status, "")
    return f"{ending} {solved.status} ({solved.method}){gap}. {details}".strip()


class DDRSolver(SolverBase):
    """Solve a training model, or any other convex LP, QP or second-order cone model, with no licence.

    The solver options are ``method`` ("auto", or "general" to solve the model as written even when it is
    unedited) and ``tol`` (the relative gap, 1e-8).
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
        variables = variables_of(model)
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        timer.start("solve")
        with ExitStack() as stack:
            stack.callback(timer.stop, "solve")
            if config.tee:
                stack.enter_context(redirect_stdout(stack.enter_context(TeeStream(*config.tee)).STDOUT))
            stack.enter_context(keeping_values(variables))
            solved = solve(model, run)
            run.say(f"ddr: {describe(solved)}")
            values = ComponentMap(run.outcome.values if run.outcome else ())
            if find_record(model):
                # A training model gets a value in every variable. Elsewhere the unused ones stay stale.
                values.update((v, v.value) for v in variables if not v.fixed and v.value is not None)
            objectives = list(model.component_data_objects(pyo.Objective, active=True))
            if solved.has_point and objectives:
                results.incumbent_objective = pyo.value(objectives[0])
        if find_record(model):
            solved.state = snapshot(model)

        results.solution_loader = loader = _Loader(model, solved, values, run.outcome)
        results.termination_condition = _CONDITIONS[solved.status]
        if solved.has_point:
            statuses = {"optimal": SolutionStatus.optimal, "local": SolutionStatus.feasible}
            results.solution_status = statuses.get(solved.status, SolutionStatus.unknown)
        results.objective_bound = None if math.isnan(solved.bound) else solved.bound
        results.solver_name, results.solver_version, results.solver_config = "ddr", self.version(), config
        results.solver_log = describe(solved)
        results.extra_info.method, results.extra_info.gap = solved.method, solved.gap
        results.timing_info.wall_time = time.monotonic() - run.started

        if config.load_solutions and solved.has_point:
            loader.load_solution()
        elif config.load_solutions:
            loader.remember()
        if solved.status not in ("optimal", "local"):
            if config.raise_exception_on_nonoptimal_result:
                kind = InputError if solved.status in ("infeasible", "unbounded") else SolveError
                raise kind(describe(solved))
            logger.warning(describe(solved))
        return results


def _read_options(model: BlockData, config: Any) -> Run:
    options = dict(config.solver_options.value())
    method = check_choice("method", options.pop("method", "auto"), ("auto", "general"))
    tol = check_option("tol", options.pop("tol", 1e-8))
    time_limit = check_option("time_limit", options.pop("time_limit", config.time_limit))
    if options:
        raise InputError(
            f"The solver has no option {next(iter(options))!r}. It takes method, tol and time_limit."
        )
    # Only the general route knows the duals of the model as written.
    suffixes = model.component_objects(pyo.Suffix, active=True)
    if any(suffix.import_enabled() and suffix.local_name in ("dual", "rc") for suffix in suffixes):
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
        if results.solution_status == SolutionStatus.feasible:
            legacy.solver.termination_condition = pyo.TerminationCondition.locallyOptimal
        elif results.termination_condition in (_CONDITIONS["infeasible"], _CONDITIONS["unbounded"]):
            legacy.solver.status = pyo.SolverStatus.warning
        return legacy, solution


SolverFactory.register("ddr", doc="Decision-Driven Regularization")(DDRSolver, LegacyDDRSolver)
