"""The exact solver: the methods that propose weights, and the strategy that chooses among them."""
