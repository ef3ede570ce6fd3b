"""Conditions on rows, in the language of ``DataFrame.query``."""
