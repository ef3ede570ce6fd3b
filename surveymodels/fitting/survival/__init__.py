"""Risk sets, Cox's partial likelihood and cumulative hazards."""
