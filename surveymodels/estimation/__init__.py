"""Estimates, intervals and populations; direct and model-assisted estimators."""
