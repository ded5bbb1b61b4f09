"""The start, the one loop, and the directions and step rules that plug into it."""
