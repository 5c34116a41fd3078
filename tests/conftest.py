import os
from pathlib import Path

import pytest

# Set before NumPy and Matplotlib load: the test problems are too small to gain from threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def data_directory():
    """The folder with the two public price files, which are not part of the repository."""
    directory = Path(os.environ.get("DDR_DATA", ROOT.parent / "shared" / "data"))
    if not all((directory / name).is_file() for name in ("pjm_hourly.csv", "icon_prices.dat")):
        pytest.skip("set DDR_DATA to a folder with pjm_hourly.csv and icon_prices.dat")
    return directory
