"""Confidence limits, and the Wald test."""
