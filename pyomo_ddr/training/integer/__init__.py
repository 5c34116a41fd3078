"""Ways to spend MILP solves only where they change the answer."""
