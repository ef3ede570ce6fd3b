"""Replicate weights: made by a scheme, or supplied with the data."""
