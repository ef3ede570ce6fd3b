"""R's operators and functions, as formulas and conditions read them."""
