"""Models that see the covariates only through linear predictors."""
