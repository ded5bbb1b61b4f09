"""The two ways to do the work on a problem, by tensors or by compiled code, and the choice."""
