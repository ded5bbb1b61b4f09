"""Observation noises, one a file. `base` says what a new one provides."""
