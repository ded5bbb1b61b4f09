"""Runnable examples: `python -m examples.NAME` from the project's root."""
