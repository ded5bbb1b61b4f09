"""Operations on whole trajectories, by tensors or by fused kernels, and the choice of engine."""
