"""Rewrites of a `Draft` that leave only plain rows, and only the objective predicted."""
