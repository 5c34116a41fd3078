"""The interior-point method, and the blocks that it works on."""
