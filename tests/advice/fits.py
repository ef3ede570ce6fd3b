"""A simulated sample, and a fit to it of every kind that can give advice."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import surveymodels as sv

N = 600


def _simulate():
    rng = np.random.default_rng(5)
    x, z, z2, error, shared = rng.normal(size=(5, N))
    area = rng.integers(8, size=N)
    effect = rng.normal(size=8)[area]
    y = 1 + x + error
    three = np.digitize(1.5 * z + rng.logistic(size=N), [-1, 1])
    normal = 1 + z + 0.5 * shared
    columns = {
        "psu": np.arange(N) // 10,
        "w": rng.uniform(20, 40, N),
        "g": rng.choice(list("abc"), N),
        "area": area,
        "x": x,
        "z": z,
        "z2": z2,
        "band": np.digitize(z, [-1, -0.3, 0.3, 1]),
        "y": y,
        "by_area": y + effect,
        "yes": rng.binomial(1, special.expit(x + effect / 2)),
        "visits": rng.poisson(np.exp(0.3 * x) * rng.gamma(2, 0.5, N)),
        "positive": np.exp(y / 4),
        "three": three,
        "d": z + z2 + error / 2 + shared,
        "time": rng.exponential(np.exp(-x / 2)),
        "died": rng.binomial(1, 0.7, N),
        "answer": np.where(rng.random(N) < special.expit(1.5 - three / 2), three, np.nan),
        "income": np.where(rng.random(N) < special.expit(1.5 - normal / 2), normal, np.nan),
    }
    return pd.DataFrame(columns)


DATA = _simulate()
POPULATION = pd.concat([DATA] * 30, ignore_index=True)
NEW = DATA.head(3)
BINOMIAL = sm.families.Binomial()
POISSON = sm.families.Poisson()


def design(**columns):
    """Return the design of the sample, with any columns added or replaced."""
    return sv.SurveyDesign(DATA.assign(**columns), weights="w", psu="psu")


DESIGN = design()


class OwnEquation(sv.SurveyEstimatingModel):
    def score_obs(self, params):
        return self.exog * (self.endog - self.exog @ params)[:, None]

    def predict(self, params, exog=None):
        return (self.exog if exog is None else exog) @ params


class OwnLikelihood(sv.SurveyLikelihoodModel):
    """It has no ``predict``."""

    def loglikeobs(self, params):
        return -((self.endog - self.exog @ params) ** 2) / 2


def quasi_poisson():
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.Power(1.5)
    return family


# Each kind's class, formula, the formula of a model within it, and keywords.
_NORMAL = {"response": "~ income", "outcome": "normal"}
_MODELS = {
    "linear": (sv.SurveyGLM, "y ~ x + g", "y ~ x", {}),
    "logistic": (sv.SurveyGLM, "yes ~ x + g", "yes ~ x", {"family": BINOMIAL}),
    "poisson": (sv.SurveyGLM, "visits ~ x + g", "visits ~ x", {"family": POISSON}),
    "no intercept": (sv.SurveyGLM, "yes ~ 0 + g + x", "yes ~ 0 + g", {"family": BINOMIAL}),
    "quasi": (sv.SurveyGLM, "visits ~ x + g", "visits ~ x", {"family": quasi_poisson()}),
    "indicators": (sv.SurveyGLM, "C(three) ~ x + g", "C(three) ~ x", {}),
    "multinomial": (sv.SurveyMNLogit, "three ~ x + g", "three ~ x", {}),
    "ordered": (sv.SurveyOrdered, "three ~ x + g", "three ~ x", {}),
    "areas": (sv.SurveyGLM, "by_area ~ x + g + (1 | area)", "by_area ~ x + (1 | area)", {}),
    "ordered areas": (sv.SurveyOrdered, "yes ~ x + g + (1 | area)", "yes ~ x + (1 | area)", {}),
    "cox": (sv.SurveyCox, "time ~ x + g", "time ~ x", {"status": "died"}),
    "instruments": (sv.SurveyIV, "y ~ x + g + [d ~ z + z2]", "y ~ x + [d ~ z + z2]", {}),
    "just identified": (sv.SurveyIV, "y ~ x + g + [d ~ z]", "y ~ x + [d ~ z]", {}),
    "table": (sv.LogLinearIPF, "~ yes * g + three * g", "~ yes + three * g", {"given": "g"}),
    "nonignorable": (
        sv.NonignorableResponseModel,
        "answer ~ band + g",
        "answer ~ band",
        {"response": "~ answer"},
    ),
    "normal": (sv.NonignorableResponseModel, "income ~ z + g", "income ~ z", _NORMAL),
    "wrapped": (sv.SurveyAdapter, "visits ~ x + g", "visits ~ x", {"model": sm.NegativeBinomial}),
    "equation": (OwnEquation, "y ~ x + g", "y ~ x", {}),
    "likelihood": (OwnLikelihood, "y ~ x + g", "y ~ x", {}),
}
KINDS = list(_MODELS)


def model(kind, data=DESIGN, formula=None, **keywords):
    model_class, usual_formula, _, usual_keywords = _MODELS[kind]
    return model_class.from_formula(formula or usual_formula, data, **(usual_keywords | keywords))


def fit(kind, formula=None, data=DESIGN, **keywords):
    return model(kind, data, formula, **keywords).fit()


@cache
def fitted(kind):
    return fit(kind)


@cache
def restricted(kind):
    return fit(kind, _MODELS[kind][2])


glm = partial(fit, "linear")


def despite(category, call):
    """Return the call, for one that rightly gives a warning of this category."""

    def warned():
        with pytest.warns(category):
            return call()

    return warned
