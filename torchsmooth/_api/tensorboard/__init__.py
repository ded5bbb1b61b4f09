"""Show solves and fits in TensorBoard, which is imported on first use."""
