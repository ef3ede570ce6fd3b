"""Numerical kernels: likelihoods with their derivatives, and the solver."""
