"""``Estimates``, and what can be read off it."""
