"""What a policy needs of its predictor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from pyomo_ddr.programme.batch import Array


class Predictor(Protocol):
    """A function from checked inputs to predicted parameters, which can print and save itself."""

    #: Its name in a policy file.
    kind: ClassVar[str]

    def sample_shape(self, outputs: int) -> tuple[int, ...]:
        """Return the shape of one sample's features."""

    def predict(self, X: Array, forecasts: Array | None = None) -> Array:
        """Return the predictions; or, given `forecasts` of shape (N, d, K), what to add to their mean."""

    def describe(self, features: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
        """Return a few lines for printing."""

    def encode(self) -> dict[str, Any]:
        """Return the predictor as JSON values."""

    @classmethod
    def decode(cls, data: Any, outputs: int, forecasts: int) -> Predictor:
        """Rebuild the predictor for so many outputs and forecasts, or raise ValueError."""
