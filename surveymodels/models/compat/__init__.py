"""What exists only because statsmodels, or a tool built on it, expects it."""
