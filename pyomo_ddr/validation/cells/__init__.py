"""Takes the cells out of arrays and frames, and words the refusal of a wrong one."""
