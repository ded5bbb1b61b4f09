"""The model and its noise, and a checked, flat batch of data with its cost terms."""
