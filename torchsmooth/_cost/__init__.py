"""What is minimised: the problem, the space of its states, and the terms of its cost."""
