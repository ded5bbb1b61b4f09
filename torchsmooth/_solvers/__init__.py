"""The linear-quadratic problem of one step, and the sweeps that solve it. No models here."""
