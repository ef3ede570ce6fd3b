"""Statistics, their influence values, and the variance and degrees of freedom of a total."""
