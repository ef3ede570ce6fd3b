"""The rows, stages and weights behind a design, with its variance engine."""
