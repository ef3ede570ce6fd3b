"""Estimates that follow from others."""
