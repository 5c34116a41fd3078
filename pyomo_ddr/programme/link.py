"""What ties a programme to the user's model, beyond the names of its rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.labels import Label
from pyomo_ddr.programme.tape import Entries

#: In a term of a definition, stands for a factor of 1 in place of a variable or a predicted entry.
ABSENT = -1
_NO_ENTRIES = Entries.of([])


@dataclass(frozen=True, eq=False)
class Definitions:
    """The variables that were substituted, each after those that it is defined by, and their `rows`.

    A row of `terms` holds the positions of the defined variable, of a variable and of a predicted entry,
    whose product with the entry of `factors` is one term of the definition. The programme's columns are
    counted first, and then the defined variables. `lower` and `upper` are the bounds that the programme does
    without. Where each alternative of a disjunction has a row, `rows` names the disjunction.
    """

    variables: tuple[Label, ...]
    rows: tuple[Label, ...]
    terms: Array
    factors: Entries
    lower: Entries
    upper: Entries

    def extend(self, Y: Array, Z: Array, steps: Sequence[Array]) -> Array:
        """Append the defined variables to the columns in `Y`. `steps` are the results of the tape."""
        size, free = Y.shape
        ones = np.ones((size, 1))
        values = np.hstack([Y, np.zeros((size, len(self.variables))), ones])
        outputs = np.hstack([Z, ones])
        factors = self.factors.evaluate(steps, size)
        starts = np.searchsorted(self.terms[:, 0], np.arange(len(self.variables) + 1))
        for position in range(len(self.variables)):
            own = slice(starts[position], starts[position + 1])
            products = factors[:, own] * values[:, self.terms[own, 1]] * outputs[:, self.terms[own, 2]]
            values[:, free + position] = products.sum(axis=1)
        return values[:, :-1]


class Place(NamedTuple):
    """Where a number stands in a model: its kind, its component, and the variable that it multiplies."""

    kind: str
    owner: str
    variable: str = ""


class Location(NamedTuple):
    """A number in a builder's model that equals ``offset + slope * value`` for one known value.

    An equality can be written with either sign, so its numbers are read with a positive coefficient on the
    variable `subject`, if there is one.
    """

    place: Place
    subject: str
    offset: float
    slope: float


@dataclass(frozen=True, eq=False)
class ModelLink:
    """What `Decisions` needs to go back to the user's model, and ``known=model`` to read from it.

    The last `auxiliary` columns of the programme are not the user's. `data` names the Params and fixed
    variables that were read. The constants of `data_values` are their values at that time, NaN for none, and
    its steps give those that follow the known values. `locations` has an item for each known entry of a
    builder, and is None for a problem that was made from a model.
    """

    auxiliary: int = 0
    definitions: Definitions | None = None
    data: tuple[str, ...] = ()
    data_values: Entries = _NO_ENTRIES
    locations: tuple[Location | None, ...] | None = None


NO_LINK = ModelLink()
