"""Fits and predictions with an area effect, on simulated people."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import surveymodels as sv

COVARIATES = [f"x{i}" for i in range(5)]
RHS = " + ".join([*COVARIATES, "(1 | area)"])


def people(rows, areas):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.normal(size=rows) for name in COVARIATES})
    area = rng.integers(0, areas, rows)
    eta = frame.to_numpy() @ np.linspace(-0.5, 0.5, 5) + rng.normal(0, 0.6, areas)[area]
    binary = 1 * (rng.random(rows) < special.expit(eta))
    return frame.assign(area=area, binary=binary, log_income=eta + rng.normal(size=rows))


def mixed(data):
    res = sv.SurveyGLM.from_formula(f"binary ~ {RHS}", data, family=sm.families.Binomial()).fit()
    return np.r_[res.params, res.cov_re.iloc[0]]


def head_counts(census):
    """Fit on 30,000 of the census, and predict each area's poor, with an interval."""
    res = sv.SurveyGLM.from_formula(f"log_income ~ {RHS}", census[:30_000]).fit()
    return res.prediction_total("area", population=census, of=lambda y: y < -1).conf_int()
