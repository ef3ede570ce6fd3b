"""From a formula or arrays to a specification: the data, the parameters and the equation."""
