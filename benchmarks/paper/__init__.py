"""The paper's experiments. `benchmarks/reproduce.py` runs them."""
