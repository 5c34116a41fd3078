"""Optimal decisions, in the names of the user's variables."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, MissingExtraError, warn
from pyomo_ddr.extraction.components import check_block
from pyomo_ddr.extraction.lookup import Lookup
from pyomo_ddr.problem.loading import settle_defined_variables, write_variables
from pyomo_ddr.problem.staleness import FEASIBILITY_TOLERANCE, warn_if_stale
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.programme.link import NO_LINK, Definitions, ModelLink
from pyomo_ddr.programme.programme import Programme
from pyomo_ddr.programme.tape import Step, run


@dataclass(frozen=True, eq=False, repr=False)
class Decisions:
    """An optimal decision for each of N samples, as `Problem.solve` and `Policy.decide` return them.

    Attributes
    ----------
    y : ndarray of shape (N, n)
        The values of the model's free variables. Those that rows define as costs come last. They are
        valued at the parameters that were solved for, or at the model's own costs if a Var is predicted.
    value : ndarray of shape (N,)
        The objective at the parameters that were solved for, in the model's own sense and units.
    variables : tuple of str
        The n variables' Pyomo names.
    """

    y: Array
    value: Array
    variables: tuple[str, ...]
    _block: str = ""
    _rows: Any = None
    _link: ModelLink = NO_LINK
    _tape: tuple[Step, ...] = ()
    _known: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return (
            f"<Decisions: {len(self)} x {len(self.variables)} ({listing(self.variables, 3)}), "
            f"mean value {self.value.mean():.6g}>"
        )

    def to_frame(self) -> Any:
        """Return the decisions as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each sample, labelled as in the frame that was decided, and a column for each variable.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise MissingExtraError("to_frame() needs pandas: pip install pandas") from error
        return pd.DataFrame(self.y, index=self._rows, columns=list(self.variables), copy=True)

    def load(self, block: Any, sample: int = 0) -> None:
        """Write one sample's decision into the variables of a Pyomo model.

        Variables are found by name. If any is missing, none is changed. Params keep their values, and a
        variable that a row defines as a cost gets the value of that row at the model's own Params.

        Parameters
        ----------
        block : Block
            The block that was compiled or its model, a clone of either, or another built in the same way.
        sample : int, default 0
            The row of `y` to load. Negative numbers count from the end.

        Warns
        -----
        DDRWarning
            If the decision breaks the block as it now stands, or if a Param or a fixed variable in it has
            changed since the problem was made.
        """
        check_block(block)
        if (
            isinstance(sample, bool)
            or not isinstance(sample, numbers.Integral)
            or not -len(self) <= sample < len(self)
        ):
            raise InputError(f"sample must be a whole number from 0 to {len(self) - 1}; got {sample!r}.")
        link = self._link
        lookup = Lookup(block, self._block, self.variables, rows=link.definitions is not None)
        variables = write_variables(lookup, self.variables, (self.y[sample] + 0.0).tolist())
        if link.definitions is not None:
            settle_defined_variables(lookup, link.definitions)
        steps = [] if self._known is None else run(self._tape, self._known[[sample % len(self._known)]])
        warn_if_stale(lookup, variables, link, link.data_values.evaluate(steps, 1)[0])


def decisions_from(programme: Programme, batch: Batch, Y: Array, Z: Array, rows: Any) -> Decisions:
    """Turn the programme's columns into the user's variables: drop the auxiliary, and add the defined."""
    link, value = programme.link, batch.objective(Y, Z)
    columns = len(programme.variables)
    if link.definitions is not None:
        steps = [] if batch.known is None else run(programme.tape, batch.known)
        Y = link.definitions.extend(Y, Z, steps)
        _warn_of_dropped_bounds(link.definitions, Y, steps)
    if link.auxiliary:
        Y = np.delete(Y, np.s_[columns - link.auxiliary : columns], axis=1)
    return Decisions(Y, value, programme.decided, programme.block, rows, link, programme.tape, batch.known)


def _warn_of_dropped_bounds(definitions: Definitions, Y: Array, steps: list[Array]) -> None:
    values = Y[:, -len(definitions.variables) :]
    lower, upper = (bounds.evaluate(steps, len(Y)) for bounds in (definitions.lower, definitions.upper))
    excess = np.maximum(lower - values, values - upper)
    outside = excess > FEASIBILITY_TOLERANCE * np.maximum(1.0, abs(values))
    if outside.any():
        names = (definitions.variables[at].name for at in np.flatnonzero(outside.any(axis=0)))
        warn(
            f"In {outside.any(axis=1).sum()} of {len(Y)} decisions, first in sample "
            f"{outside.any(axis=1).argmax()}, {listing(names)} lies outside its bounds. They were dropped, "
            "since a row defines it from predicted values. Remove the bounds from the model, or limit the "
            "quantities instead of their cost."
        )
