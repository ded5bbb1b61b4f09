"""What surrounds a solve: torch's private names and modes, forks, memory limits, warnings."""
