"""Hold a user's function fixed for one solve, in one dtype, with derivatives that are right."""
