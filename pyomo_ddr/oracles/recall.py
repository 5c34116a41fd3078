"""The latest optimal tableaux of one region, from which similar costs need few pivots."""

from __future__ import annotations

import numpy as np

from pyomo_ddr.programme.batch import Array

_MOST_TABLEAUX, _MOST_ENTRIES = 2048, 4_000_000


class Recall:
    """A ring of tableaux and their states, each under the direction of the costs that it solved."""

    def __init__(self) -> None:
        self._rings: list[Array] = []
        self.count = 0

    def nearest(self, costs: Array) -> tuple[Array, Array]:
        """Return copies of the tableau and the state that best match each row of `costs`."""
        directions, tableaux, states = self._rings
        places = (costs.astype(np.float32) @ directions[: self.count].T).argmax(axis=1)
        return tableaux.take(places, axis=0), states.take(places, axis=0)

    def keep(self, costs: Array, tableaux: Array, states: Array) -> None:
        """Store these in place of the oldest."""
        if not len(costs):
            return
        lengths = np.sqrt(np.einsum("ij,ij->i", costs, costs))[:, None]
        parts = ((costs / np.maximum(lengths, 1e-300)).astype(np.float32), tableaux, states)
        if not self._rings:
            room = min(_MOST_TABLEAUX, 1 + _MOST_ENTRIES // (tableaux[0].size + states[0].size))
            self._rings = [np.empty((room, *part.shape[1:]), part.dtype) for part in parts]
        room = len(self._rings[0])
        places = (self.count + np.arange(min(len(costs), room))) % room
        for ring, part in zip(self._rings, parts, strict=True):
            ring[places] = part[:room]
        self.count += len(places)
