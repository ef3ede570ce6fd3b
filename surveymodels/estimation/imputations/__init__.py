"""Pooling over multiple imputations."""
