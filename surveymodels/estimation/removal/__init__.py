"""Estimates without their sample, as plain values and back."""
