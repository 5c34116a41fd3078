"""Optimal decisions, in the names of the user's variables."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ddr.errors import InputError, MissingExtraError
from pyomo_ddr.extraction.components import check_block, variables_by_name
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.labels import listing


@dataclass(frozen=True, eq=False, repr=False)
class Decisions:
    """An optimal decision for each of N samples, as `Problem.solve` and `Policy.decide` return them.

    Attributes
    ----------
    y : ndarray of shape (N, n)
        The values of the model's free variables.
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

        Variables are found by name. If any is missing, none is changed. Params keep their values.

        Parameters
        ----------
        block : Block
            The block that was compiled or its model, a clone of either, or another built in the same way.
        sample : int, default 0
            The row of `y` to load. Negative numbers count from the end.
        """
        check_block(block)
        if (
            isinstance(sample, bool)
            or not isinstance(sample, numbers.Integral)
            or not -len(self) <= sample < len(self)
        ):
            raise InputError(f"sample must be a whole number from 0 to {len(self) - 1}; got {sample!r}.")
        pairs = list(zip(self._find(block), (self.y[sample] + 0.0).tolist(), strict=True))
        for variable, value in pairs:
            if variable.fixed and (variable.value is None or not np.isclose(variable.value, value)):
                raise InputError(
                    f"Variable {variable.name!r} is fixed at {variable.value}, and the decision sets it to "
                    f"{value:g}. Unfix it, or make a new Problem from the model as it is now."
                )
        for variable, value in pairs:
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def _find(self, block: Any) -> list[Any]:
        in_model = variables_by_name(block.model())
        is_model = block.parent_block() is None
        if is_model and all(name in in_model for name in self.variables):
            return [in_model[name] for name in self.variables]
        # The given block stands in for the compiled one, whatever its name: day[2] for day[1], say.
        prefix = self._block and self._block + "."
        in_block = in_model if is_model else variables_by_name(block)
        found = [
            in_block.get(name[len(prefix) :]) if name.startswith(prefix) else in_model.get(name)
            for name in self.variables
        ]
        missing = [name for name, variable in zip(self.variables, found, strict=True) if variable is None]
        if missing:
            raise InputError(
                f"Block {block.name!r} has no variable {listing(missing)}, so nothing was loaded. "
                "Pass the model that the problem was made from, or one built in the same way."
            )
        return found
