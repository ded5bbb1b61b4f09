"""Make the log density of a `torch.distributions` law fit to be differentiated three times."""
