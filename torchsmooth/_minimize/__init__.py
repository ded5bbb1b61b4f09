"""Find the minimum: starts, the one loop, directions, searches and the certificate."""
