"""Kernels for NVIDIA GPUs, as Triton source. Only `launch` imports Triton, on first use."""
