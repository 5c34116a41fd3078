"""The arithmetic of regret, and its confidence intervals."""
