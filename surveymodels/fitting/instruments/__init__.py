"""Models with instrumental variables."""
