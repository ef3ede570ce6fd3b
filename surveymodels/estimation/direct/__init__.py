"""Estimators that use the weights alone."""
