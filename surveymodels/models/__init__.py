"""Models fitted by weighted pseudo-likelihood, and their results."""
