"""A network's Jacobians and Hessians in one pass through its layers, as large matrix products."""
