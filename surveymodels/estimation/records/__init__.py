"""What a set of estimates knows, as frozen values."""
