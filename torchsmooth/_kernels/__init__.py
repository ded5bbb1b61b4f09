"""Numerical kernels on plain `(batch, time, ...)` tensors. They know nothing of models."""
