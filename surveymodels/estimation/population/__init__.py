"""What is known of the population, and sums over it."""
