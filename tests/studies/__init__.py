"""Repeated-sampling studies behind docs/validation.md. Not part of the test run."""
