"""After the solve: the implicit gradient, the posterior, and the result that users get."""
