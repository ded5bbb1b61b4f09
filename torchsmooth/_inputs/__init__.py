"""Check what a user passes, and turn it into a `Problem`. Start at `read`."""
