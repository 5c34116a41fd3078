"""From a solver's claim to a decision that holds in the user's own model."""
