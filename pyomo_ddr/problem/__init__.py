"""`Problem` and `Decisions`: the user's model and its solutions."""
