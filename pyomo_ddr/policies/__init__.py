"""A trained predictor with its problem, and its file."""
