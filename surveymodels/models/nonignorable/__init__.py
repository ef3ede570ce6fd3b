"""A joint model of a categorical outcome and of response that may depend on it."""
