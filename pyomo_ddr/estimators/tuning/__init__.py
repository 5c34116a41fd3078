"""What all searches share: splits, held-out decisions, the choice, time limits and workers."""
