"""What users build a model from: the model itself, covariances, noises, integrators."""
