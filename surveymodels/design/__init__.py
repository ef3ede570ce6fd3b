"""How the sample was drawn, the variance of a total, and replicate weights."""
