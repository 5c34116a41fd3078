"""The functions from features to predicted parameters that a policy can hold, one in each file."""

from collections.abc import Mapping
from types import MappingProxyType

from pyomo_ddr.policies.predictors.correction import Correction
from pyomo_ddr.policies.predictors.display import feature_labels
from pyomo_ddr.policies.predictors.linear import Linear
from pyomo_ddr.policies.predictors.protocol import Predictor
from pyomo_ddr.policies.predictors.tree import LEAF, Tree

__all__ = ["LEAF", "PREDICTORS", "Correction", "Linear", "Predictor", "Tree", "feature_labels"]

#: The predictors that a policy file may hold, by their kind.
PREDICTORS: Mapping[str, type[Predictor]] = MappingProxyType(
    {each.kind: each for each in (Linear, Tree, Correction)}
)
