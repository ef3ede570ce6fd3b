"""Weighting steps: one design in, a reweighted design out."""
