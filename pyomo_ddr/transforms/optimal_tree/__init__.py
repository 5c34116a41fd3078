"""The optimal tree, as a mixed-integer programme."""
