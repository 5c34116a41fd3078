"""Pyomo's three kinds of solver object, behind one call.

They are the classic kind, which `pyomo.environ.SolverFactory` returns, and those of `pyomo.contrib.solver`
and `pyomo.contrib.appsi`. Each call leaves the object's own settings as they were.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.config import ConfigDict
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ddr.errors import InputError


class Report(NamedTuple):
    """How a solve ended, whether it loaded a point into the model, and the lower bound that it states."""

    condition: TerminationCondition
    has_point: bool
    bound: float | None


class SolverObject:
    """Holds the user's own solver object, which is shared and not copied.

    Many such objects cannot be pickled. Their copy is then a new one of the same kind with the same options.
    """

    def __init__(self, solver: Any) -> None:
        self.solver = solver

    def __repr__(self) -> str:
        return _factory_name(self.solver) or type(self.solver).__name__

    def __deepcopy__(self, memo: dict[int, Any]) -> SolverObject:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Pyomo's newer solvers count their licences as they are made, which unpickling would bypass.
        if not isinstance(self.solver, (SolverBase, appsi.Solver)):
            with suppress(Exception):
                return _unpickled, (pickle.dumps(self.solver),)
        return _rebuilt, (_factory_name(self.solver) or type(self.solver), dict(options_of(self.solver)))


def _unpickled(pickled: bytes) -> SolverObject:
    return SolverObject(pickle.loads(pickled))


def _rebuilt(kind: Any, options: dict[str, Any]) -> SolverObject:
    solver = pyo.SolverFactory(kind) if isinstance(kind, str) else kind()
    for option, value in options.items():
        options_of(solver)[option] = value
    return SolverObject(solver)


def _factory_name(solver: Any) -> str | None:
    factory = pyo.SolverFactory
    return next((name for name in factory if factory.get_class(name) is type(solver)), None)


def options_of(solver: Any) -> Any:
    """Return the mapping in which a solver object keeps its own options."""
    if isinstance(solver, SolverBase):
        return solver.config.solver_options
    if isinstance(solver, appsi.Solver):
        return next((getattr(solver, name) for name in dir(solver) if name.endswith("_options")), {})
    return getattr(solver, "options", {})


def check_available(solver: Any, name: str) -> None:
    """Raise an InputError unless the solver can run here."""
    try:
        is_available = bool(solver.available()) if hasattr(solver, "available") else True
    except Exception:
        is_available = False
    if not is_available:
        raise InputError(
            f"Pyomo cannot run the solver {name!r} here. Check its name, that it is installed and on the "
            "PATH, and its licence. solver='highs' is always there."
        )


def solve(solver: Any, model: Any, options: dict[str, Any], seconds: float | None, warm: bool) -> Report:
    """Solve a model that is minimised. If `warm`, its variables hold a feasible point."""
    with _settings_restored(solver):
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            return _solve_contrib(solver, model, options, seconds)
        if isinstance(solver, appsi.Solver) and not isinstance(solver, appsi.LegacySolverInterface):
            return _solve_appsi(solver, model, options, seconds)
        return _solve_classic(solver, model, options, seconds, warm)


def _solve_classic(
    solver: Any, model: Any, options: dict[str, Any], seconds: float | None, warm: bool
) -> Report:
    arguments: dict[str, Any] = {"load_solutions": False, "options": dict(options_of(solver)) | options}
    if seconds is not None:
        arguments["timelimit"] = seconds
    if warm and getattr(solver, "warm_start_capable", bool)():
        arguments["warmstart"] = True
    if isinstance(solver, PersistentSolver):
        solver.set_instance(model)
    results = solver.solve(model, **arguments)
    condition = results.solver.termination_condition
    # Some solvers report the relaxation's point when they stop without a solution.
    has_point = len(results.solution) > 0 and condition != TerminationCondition.intermediateNonInteger
    if has_point:
        results.solver.status = SolverStatus.ok  # or Pyomo logs a warning, or refuses to load
        model.solutions.load_from(results)
    return Report(condition, has_point, results.problem.lower_bound)


def _solve_contrib(solver: Any, model: Any, options: dict[str, Any], seconds: float | None) -> Report:
    results = solver.solve(
        model,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options=dict(options_of(solver)) | options,
        time_limit=seconds,
    )
    if has_point := results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    return Report(
        legacy_termination_condition_map[results.termination_condition], has_point, results.objective_bound
    )


def _solve_appsi(solver: Any, model: Any, options: dict[str, Any], seconds: float | None) -> Report:
    solver.config.load_solution, solver.config.time_limit = False, seconds
    options_of(solver).update(options)
    results = solver.solve(model)
    if has_point := results.best_feasible_objective is not None:
        results.solution_loader.load_vars()
    condition = appsi.legacy_termination_condition_map[results.termination_condition]
    return Report(condition, has_point, results.best_objective_bound)


@contextmanager
def _settings_restored(solver: Any) -> Iterator[None]:
    config, options = getattr(solver, "config", None), dict(options_of(solver))
    entries = config.items() if isinstance(config, ConfigDict) else ()
    values = {name: value for name, value in entries if not isinstance(value, ConfigDict)}
    try:
        yield
    finally:
        for name, value in values.items():
            if solver.config[name] is not value:
                solver.config[name] = value
        kept = options_of(solver)
        for option in set(kept) - set(options):
            del kept[option]
        for option, value in options.items():
            kept[option] = value
