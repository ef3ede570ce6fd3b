"""A simulated survey, and standard errors computed without the package's influence values."""

import contextlib
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special

import surveymodels as sv

R = json.loads((Path(__file__).parent / "reference" / "survey.json").read_text())
FAMILIES = sm.families


def simulated_population(size=4000, seed=0):
    rng = np.random.RandomState(seed)
    frame = pd.DataFrame({"stratum": np.arange(size) % 3, "psu": np.arange(size) // 3 % 4})
    frame["x"], frame["z"] = rng.normal(size=size) + 0.3 * frame["psu"], rng.uniform(1, 3, size)
    frame["group"] = rng.choice(["a", "b", "c"], size)
    frame["sex"], frame["area"] = rng.choice(["Female", "Male"], size), rng.randint(1, 5, size)
    latent = frame["x"] + 0.6 * (frame["group"] == "b") + rng.logistic(size=size)
    frame["y"] = 10 + 2 * latent + frame["z"]
    frame["status"] = pd.cut(latent, [-np.inf, 0, 1.4, np.inf], labels=["low", "mid", "high"])
    frame["event"] = (latent > 0.5).astype(int)
    frame["count"] = rng.poisson(np.exp(0.4 * frame["x"]) * rng.gamma(2, 1, size))
    frame["answered"] = rng.rand(size) < special.expit(0.3 + 0.8 * frame["status"].cat.codes)
    frame["reported"] = frame["status"].where(frame["answered"])
    return frame


POPULATION = simulated_population()
SAMPLE = POPULATION.iloc[:600].assign(w=np.random.RandomState(1).uniform(3, 10.4, 600))


def design_of(data=SAMPLE, **more):
    return sv.SurveyDesign(data, weights="w", strata="stratum", psu="psu", **more)


def values_of(result):
    return np.ravel(result.params if hasattr(result, "params") else result.estimate, order="F")


def errors_of(result):
    return np.ravel(result.bse if hasattr(result, "params") else result.se, order="F")


def assert_same(one, other, rtol=1e-7):
    scale = np.nanmax(np.abs(values_of(other)))
    assert_allclose(values_of(one), values_of(other), rtol=rtol, atol=1e-3 * rtol * scale)
    assert_allclose(errors_of(one), errors_of(other), rtol=rtol, atol=1e-1 * rtol * scale)


def assert_matches_r(result, name, rtol=1e-6, *, among=R, estimate_rtol=None):
    expected = among[name]
    assert_allclose(values_of(result), expected["estimate"], rtol=estimate_rtol or rtol)
    if "se" in expected:
        assert_allclose(errors_of(result), expected["se"], rtol=rtol)


@contextlib.contextmanager
def peak_memory_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def _directions(data):
    """Contrasts of each stratum's PSUs, scaled so that squared slopes add to the variance."""
    for _, stratum in data.groupby("stratum"):
        codes, psus = pd.factorize(stratum["psu"])
        inside = (data["stratum"] == stratum["stratum"].iloc[0]).to_numpy()
        for contrast in linalg.helmert(len(psus)):
            direction = np.zeros(len(data))
            direction[inside] = contrast[codes] * np.sqrt(len(psus) / (len(psus) - 1))
            yield direction


def _as_list(found):
    return found if isinstance(found, list) else [found]


def _assert_errors(results, expected, rtol):
    for result, errors in zip(results, expected, strict=True):
        floor = 1e-7 * np.nanmax(np.abs(values_of(result)))
        known = ~np.isnan(errors_of(result))
        assert known.any()
        assert_allclose(errors_of(result)[known], errors[known], rtol=rtol, atol=floor)


def assert_matches_differences(estimator, data=SAMPLE, rtol=2e-5, step=1e-3):
    """Differentiate point estimates in the weights, from a fresh design each time."""

    def estimates(factors):
        return [
            values_of(r) for r in _as_list(estimator(design_of(data.assign(w=data["w"] * factors))))
        ]

    squares = [
        [
            ((up - down) / (2 * step)) ** 2
            for up, down in zip(estimates(1 + step * d), estimates(1 - step * d), strict=True)
        ]
        for d in _directions(data)
    ]
    expected = [np.sqrt(sum(parts)) for parts in zip(*squares, strict=True)]
    _assert_errors(_as_list(estimator(design_of(data))), expected, rtol)


def infinitesimal_jackknife(data=SAMPLE, step=1e-4):
    """A replicate design whose variance is the linearized one, reached by recomputing."""
    factors = np.array([1 + sign * step * d for d in _directions(data) for sign in (1, -1)]).T
    replicates = factors * data[["w"]].to_numpy()
    return sv.ReplicateDesign(
        data, weights="w", repweights=replicates, method="other", scale=0.5 / step**2, df=9
    )


def assert_matches_replication(estimator, data=SAMPLE, rtol=2e-5):
    """Differentiate in how often each row is drawn, which unweighted sums depend on too."""
    expected = [errors_of(r) for r in _as_list(estimator(infinitesimal_jackknife(data)))]
    _assert_errors(_as_list(estimator(design_of(data))), expected, rtol)


class Tobit(sv.SurveyLikelihoodModel):
    extra_params_names = ("log_sigma",)

    def loglikeobs(self, params):
        mean, sigma = self.exog @ params[:-1], np.exp(params[-1])
        density = -(((self.endog - mean) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        return np.where(self.endog > 0, density, special.log_ndtr(-mean / sigma))

    def predict(self, params, exog=None):
        mean, sigma = (self.exog if exog is None else exog) @ params[:-1], np.exp(params[-1])
        density = np.exp(-((mean / sigma) ** 2) / 2) / np.sqrt(2 * np.pi)
        return mean * special.ndtr(mean / sigma) + sigma * density


# Every kind of model, as a function of a design and a right-hand side.
MODELS = {
    "mnlogit": lambda d, rhs, **k: sv.SurveyMNLogit.from_formula(f"status ~ {rhs}", d, **k),
    "ordered": lambda d, rhs, **k: sv.SurveyOrdered.from_formula(f"status ~ {rhs}", d, **k),
    "linear": lambda d, rhs, **k: sv.SurveyGLM.from_formula(f"y ~ {rhs}", d, **k),
    "indicators": lambda d, rhs, **k: sv.SurveyGLM.from_formula(f"status ~ {rhs}", d, **k),
    "logit": lambda d, rhs, **k: sv.SurveyGLM.from_formula(
        f"event ~ {rhs}", d, family=FAMILIES.Binomial(), **k
    ),
    "poisson": lambda d, rhs, **k: sv.SurveyGLM.from_formula(
        f"count ~ {rhs}", d, family=FAMILIES.Poisson(), **k
    ),
    "tobit": lambda d, rhs, **k: Tobit.from_formula(f"np.maximum(y - 11, 0) ~ {rhs}", d, **k),
    "adapter": lambda d, rhs, **k: sv.SurveyAdapter.from_formula(
        f"count ~ {rhs}", d, model=sm.NegativeBinomial, **k
    ),
    "nonignorable": lambda d, rhs, **k: sv.NonignorableResponseModel.from_formula(
        f"reported ~ {rhs}", d, response="~ I(reported == 'low')", outcome="ordered", **k
    ),
}


def loglinear(design, **keywords):
    return sv.LogLinearIPF.from_formula(
        "~ status*group + status*sex", design, given=["group", "sex"], **keywords
    )
