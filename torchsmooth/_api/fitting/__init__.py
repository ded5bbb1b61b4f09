"""Maximum likelihood: `fit`, its search, and the errors of what it finds."""
