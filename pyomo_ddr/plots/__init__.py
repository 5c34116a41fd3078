"""Pictures of a search, a comparison, a correction and a policy's decisions. They need Matplotlib."""

from pyomo_ddr.errors import MissingExtraError

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtraError("pyomo_ddr.plots needs Matplotlib: pip install matplotlib") from error

from pyomo_ddr.plots.comparison import reduction_against_head_to_head
from pyomo_ddr.plots.corrections import correction
from pyomo_ddr.plots.regions import decision_regions
from pyomo_ddr.plots.search import regret_path

__all__ = ["correction", "decision_regions", "reduction_against_head_to_head", "regret_path"]
