"""Observation noises that are not Gaussian: each file has a user's module and its `Penalty`."""
