"""Newton's method, for one set of weights or for many."""
