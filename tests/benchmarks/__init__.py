"""Timings against other software. Not part of the test run."""
