"""The stack of weights, and the interface of the steps that change it."""
