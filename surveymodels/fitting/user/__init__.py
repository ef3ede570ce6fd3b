"""Models given as a user's functions, with numerical derivatives."""
