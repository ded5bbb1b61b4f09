"""A `torch.distributions` law as a cost that can be differentiated three times, and its moments."""
