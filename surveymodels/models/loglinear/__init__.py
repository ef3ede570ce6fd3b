"""Hierarchical log-linear models of a weighted table."""
