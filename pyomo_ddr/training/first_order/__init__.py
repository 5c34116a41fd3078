"""A first-order method for the squared loss, which needs only an oracle and no factorisation."""
