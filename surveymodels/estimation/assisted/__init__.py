"""Totals that use a model's predictions."""
