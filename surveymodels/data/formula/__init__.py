"""From the text of a formula to a model matrix."""
