"""The predictor that blends forecasts, and adds a correction to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pyomo_ddr.policies.predictors.linear import Linear
from pyomo_ddr.policies.predictors.shapes import SHAPES, Features, Kernel
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.encoding import decode_floats, encode_floats, require, typed


@dataclass(frozen=True, eq=False)
class Correction:
    """Each forecast's share `blend`, plus one linear term for each shape in `terms`.

    `feature_shape` is the shape of one sample's features. The kernel term needs the `kernel`.
    """

    kind: ClassVar = "correction"

    feature_shape: tuple[int, ...]
    blend: Array
    terms: Mapping[str, Linear] = field(default_factory=dict)
    kernel: Kernel | None = None

    def sample_shape(self, outputs: int) -> tuple[int, ...]:
        """Return the shape of one sample's features."""
        return self.feature_shape

    def predict(self, X: Array, forecasts: Array | None = None) -> Array:
        """Return what to add to the mean of the `forecasts`, which is exactly 0 if nothing was learnt."""
        assert forecasts is not None
        features = Features(X, forecasts, self.blend)
        change = forecasts @ (self.blend - 1 / len(self.blend))
        for shape in SHAPES:  # in one order, so that a loaded policy rounds as the saved one did
            if shape in self.terms:
                change += self.terms[shape].predict(features.of(shape, self.kernel))
        return np.asarray(change)

    def describe(self, features: Sequence[str] | None, outputs: Sequence[str]) -> list[str]:
        """Return the blend and the shapes of the correction."""
        shares = ", ".join(f"{share:.2f}" for share in self.blend)
        lines = [f"shares of the forecasts: {shares}"] if len(self.blend) > 1 else []
        return [*lines, f"correction: {' + '.join(self.terms) or 'none'}"]

    def encode(self) -> dict[str, Any]:
        """Return the predictor as JSON values."""
        return {
            "feature_shape": list(self.feature_shape),
            "blend": encode_floats(self.blend),
            "terms": {shape: term.encode() for shape, term in self.terms.items()},
            "kernel": None if self.kernel is None else self.kernel.encode(),
        }

    @classmethod
    def decode(cls, data: Any, outputs: int, forecasts: int) -> Correction:
        """Rebuild the predictor, or raise ValueError."""
        feature_shape = tuple(typed(size, int) for size in typed(data["feature_shape"], list))
        require(
            bool(feature_shape) and feature_shape[:-1] in ((), (outputs,)),
            "the features have the wrong shape",
        )
        blend = decode_floats(data["blend"])
        require(forecasts > 0 and blend.shape == (forecasts,), "the blend does not match the forecasts")
        require(np.isfinite(blend).all(), "a share of the blend is not finite")
        no_samples = Features(np.zeros((0, *feature_shape)), np.zeros((0, outputs, forecasts)), blend)
        kernel = None
        if data["kernel"] is not None:
            kernel = Kernel.decode(data["kernel"], no_samples.of("wide").shape[1])
        terms = {}
        for shape, encoded in typed(data["terms"], dict).items():
            require(shape in SHAPES, f"there is no shape of correction {shape!r}")
            require(shape != "kernel" or kernel is not None, "the kernel is missing")
            terms[shape] = Linear.decode(encoded, outputs, forecasts)
            fits = terms[shape].sample_shape(outputs) == no_samples.of(shape, kernel).shape[1:]
            require(fits, "the weights have the wrong shape")
        return cls(feature_shape, blend, terms, kernel)
