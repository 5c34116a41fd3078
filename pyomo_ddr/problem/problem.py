"""The user's optimisation model, compiled once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_ddr.extraction.compiler import extract
from pyomo_ddr.oracles.oracle import check_feasible, decide
from pyomo_ddr.problem.decisions import Decisions
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.programme.programme import Programme
from pyomo_ddr.programme.settings import SolverSettings
from pyomo_ddr.validation.options import check_option
from pyomo_ddr.validation.samples import read_aligned
from pyomo_ddr.validation.solver_settings import read_solver_settings
from pyomo_ddr.validation.tables import row_labels


class Problem:
    """A linear Pyomo model whose objective has parameters to predict, compiled to arrays.

    The model is read once and never changed. The problem keeps no link to it, so later edits have no
    effect, and a problem can be pickled and shared freely.

    Parameters
    ----------
    block : ConcreteModel or Block
        A linear or mixed-integer linear model with one active objective.
    predicted : Param or list of Param
        The mutable Params to predict, in which the objective must be affine. The columns of ``Z`` follow
        each Param's index order, Param after Param.
    known : Param or list of Param, optional
        Mutable Params whose values are given for each sample. They may stand anywhere in the model.
    solver : str or Pyomo solver, default "highs"
        Who solves the samples' programmes.
    solver_options : dict, optional
        That solver's own options.
    mip_gap : float, default 0
        The relative gap at which the solve of a mixed-integer sample may stop.
    time_limit : float, optional
        The seconds that the solve of one sample may take.

    Raises
    ------
    InputError
        If the model is infeasible or not linear, or a predicted Param stands outside the objective.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.cost = pyo.Param(["road", "rail"], mutable=True)
    >>> m.use = pyo.Var(["road", "rail"], bounds=(0, 1))
    >>> m.one = pyo.Constraint(expr=m.use["road"] + m.use["rail"] == 1)
    >>> m.total = pyo.Objective(expr=sum(m.cost[r] * m.use[r] for r in m.use))
    >>> Problem(m, predicted=m.cost).solve([[3, 5], [4, 2]]).value
    array([3., 2.])
    """

    def __init__(
        self,
        block: Any,
        predicted: Any,
        known: Any = (),
        *,
        solver: Any = "highs",
        solver_options: dict[str, Any] | None = None,
        mip_gap: float = 0,
        time_limit: float | None = None,
    ) -> None:
        settings = read_solver_settings(solver, solver_options, mip_gap, time_limit)
        self._programme = replace(extract(block, predicted, known), settings=settings)
        constants = self._programme.constant_batch()
        if self._programme.shared_region:
            check_feasible(constants)

    @property
    def programme(self) -> Programme:
        """The compiled arrays, for the package's own use."""
        return self._programme

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the predicted entries, in the order of the columns of ``Z``."""
        return tuple(label.name for label in self._programme.outputs)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the free variables, in the order of the columns of `Decisions.y`."""
        return tuple(label.name for label in self._programme.variables)

    @property
    def known(self) -> tuple[str, ...]:
        """The names of the known Params, which are the keys of ``known=``."""
        return tuple(parameter.name for parameter in self._programme.known)

    def solve(self, Z: Any, known: Any = None, *, n_jobs: int | None = None) -> Decisions:
        """Find an optimal decision for each row of `Z`.

        Ties break in the same way whatever the order of the rows and the number of workers.

        Parameters
        ----------
        Z : array or frame of shape (N, d)
            Values of the predicted Params. A frame's columns are matched by label. A vector is one sample.
        known : dict, frame or array, optional
            N rows of values for each known Param, by its name; or one table of them all.
        n_jobs : int, optional
            The number of joblib workers.

        Returns
        -------
        Decisions
            The decisions and their objective values.

        Raises
        ------
        InputError
            If the input cannot be read, or a sample is infeasible or unbounded.
        """
        (values,), batch, _ = read_aligned(self, {"Z": Z}, known=known)
        return decisions_at(self, batch, values, Z, n_jobs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self  # it never changes, and scikit-learn copies it for every fit

    def __repr__(self) -> str:
        programme = self._programme
        integers = int(programme.integer.sum())
        facts = [
            "minimise" if programme.sense > 0 else "maximise",
            f"variables: {len(programme.variables)}" + (f" ({integers} integer)" if integers else ""),
            f"constraints: {len(programme.rows)}",
        ]
        for role, parameters in (("predicted", programme.predicted), ("known", programme.known)):
            if parameters:
                facts.append(
                    f"{role}: " + ", ".join(f"{name} ({len(labels)})" for name, labels in parameters)
                )
        return f"<Problem: {'; '.join(facts)}>"


def problem_from(programme: Programme) -> Problem:
    """Wrap a programme that was compiled earlier."""
    problem = Problem.__new__(Problem)
    problem._programme = programme
    return problem


def with_settings(problem: Problem, settings: SolverSettings) -> Problem:
    """Return the same problem, to be solved with other settings."""
    return problem_from(replace(problem.programme, settings=settings))


def decisions_at(problem: Problem, batch: Batch, Z: Array, given: Any, n_jobs: int | None) -> Decisions:
    """Solve checked samples. The decisions take their row labels from the user's `given` table."""
    Y = decide(batch, Z, n_jobs=check_option("n_jobs", n_jobs))
    rows = row_labels(given, len(Z))
    return Decisions(Y, batch.objective(Y, Z), batch.variables, problem.programme.block, rows)
