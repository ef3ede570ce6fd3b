"""Empirical best predictors by area against GREG: error, coverage and width."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import surveymodels as sv
from surveymodels import simulation
from tests.studies import censuses
from tests.studies.report import SEED, show

SCHOOLS = sv.datasets.load_api().population.assign(
    learners=lambda frame: 1 * (frame["ell"] > 10), won=lambda frame: 1 * (frame["awards"] == "Yes")
)


def simulated():
    """Return 60 areas of 50 to 600 people in villages of 25, with large area effects."""
    rng = np.random.RandomState(16)
    area = np.repeat(np.arange(60), 25 * rng.randint(2, 25, 60))
    village, x = (
        np.arange(len(area)) // 25,
        rng.normal(size=len(area)) + rng.normal(0, 0.5, 60)[area],
    )
    effects = rng.multivariate_normal([0, 0], [[0.8, 0.4], [0.4, 1.0]], 60)[area]
    effects += rng.normal(0, 0.4, (village.max() + 1, 2))[village]
    utility = np.c_[0 * x, effects + np.c_[0.8 * x, 1.5 * x - 0.5]] + rng.gumbel(size=(len(x), 3))
    return pd.DataFrame(
        {
            "area": area,
            "village": village,
            "x": x,
            "status": np.array(list("abc"))[utility.argmax(axis=1)],
            "log_income": 3 + 0.4 * x + 0.3 * effects[:, 0] + rng.normal(0, 0.5, len(x)),
            "visits": rng.poisson(np.exp(0.3 * x + 0.4 * effects[:, 1])),
        }
    )


PEOPLE = simulated()
BAND = {"low": 100, "mid": 60, "high": 40}
SAMPLES = {
    "schools": {
        "simple": partial(simulation.simple_sample, SCHOOLS, 200),
        "stratified": partial(
            simulation.stratified_sample, SCHOOLS, "stype", {"E": 100, "H": 50, "M": 50}
        ),
        "informative": partial(simulation.stratified_sample, SCHOOLS, "band", BAND),
        "two-stage": partial(simulation.cluster_sample, SCHOOLS, "dnum", 40, within=5),
    },
    "simulated": {
        "simple": partial(simulation.simple_sample, PEOPLE, 600),
        "informative": partial(
            simulation.stratified_sample, PEOPLE, "status", {"a": 330, "b": 170, "c": 100}
        ),
        "two-stage": partial(simulation.cluster_sample, PEOPLE, "village", 100, within=6),
        "villages by area": partial(
            simulation.cluster_sample,
            PEOPLE,
            "village",
            dict.fromkeys(range(60), 2),
            strata="area",
            within=5,
        ),
    },
}
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
# The population, the model and its keywords, the formula, and the samples to draw.
CASES = {
    "band": ("schools", sv.SurveyMNLogit, {}, "band ~ stype + meals", None),
    "learners": (
        "schools",
        sv.SurveyGLM,
        {"family": BINOMIAL},
        "learners ~ meals",
        ["simple", "two-stage"],
    ),
    "awards": (
        "schools",
        sv.SurveyGLM,
        {"family": BINOMIAL},
        "won ~ stype + meals",
        ["simple", "two-stage"],
    ),
    "score": ("schools", sv.SurveyGLM, {}, "api00 ~ stype + meals", ["simple", "two-stage"]),
    "status": ("simulated", sv.SurveyMNLogit, {}, "status ~ x", None),
    "visits": (
        "simulated",
        sv.SurveyGLM,
        {"family": POISSON},
        "visits ~ x",
        ["simple", "two-stage"],
    ),
}


def summary(study, sizes=None):
    table = study.summary_frame()
    ours, greg = table.loc["mixed"], table.loc["GREG"]
    error, base = (np.sqrt((frame["rmse"] ** 2).mean()) for frame in (ours, greg))
    by_area = ours["coverage"].groupby(level=0).mean()
    return {
        "GREG error": base,
        "error": error,
        "ratio": error / base,
        "coverage": ours["coverage"].mean(),
        "worst area": by_area.min(),
        "width ratio": ours["width"].mean() / greg["width"].mean(),
        "failed": len(study.failures),
    }


def run(case, sample, draws, seed=SEED):
    source, model, keywords, formula, _ = CASES[case]
    frame, area = (SCHOOLS, "cname") if source == "schools" else (PEOPLE, "area")
    population, outcome = sv.Population(frame), formula.split()[0]
    if model is sv.SurveyMNLogit:
        truth = frame.groupby([area, outcome], observed=False).size().unstack(fill_value=0).stack()
    else:
        truth = frame.groupby(area)[outcome].sum()

    def fitted(design, term=""):
        return model.from_formula(formula + term, design, population=population, **keywords).fit()

    estimators = {
        "GREG": lambda design: fitted(design).greg_total(area),
        "mixed": lambda design: fitted(design, f" + (1 | {area})").prediction_total(area),
    }
    draw = SAMPLES[source][sample]
    return summary(
        simulation.repeat(lambda rng: draw(rng=rng), estimators, truth, draws=draws, rng=seed)
    )


def head_count(sample, draws, seed=SEED):
    population = sv.Population(PEOPLE)

    def greg(design):
        model = sv.SurveyGLM.from_formula("I(log_income < 2.5) ~ x", design, family=BINOMIAL)
        return model.fit().greg_total("area", population=population)

    def mixed(design):
        fit = sv.SurveyGLM.from_formula("log_income ~ x + (1 | area)", design).fit()
        return fit.prediction_total("area", population=population, of=lambda y: y < 2.5)

    truth, draw = (
        (PEOPLE["log_income"] < 2.5).groupby(PEOPLE["area"]).sum(),
        SAMPLES["simulated"][sample],
    )
    estimators = {"GREG": greg, "mixed": mixed}
    return summary(
        simulation.repeat(lambda rng: draw(rng=rng), estimators, truth, draws=draws, rng=seed)
    )


FORMATS = {"GREG error": ",.1f", "error": ",.1f", "ratio": ".2f", "coverage": ".1%"}
FORMATS |= {"worst area": ".0%", "width ratio": ".2f", "failed": ".0f"}


def main(draws, seed=SEED):
    rows = {
        (source, case, sample): run(case, sample, draws, seed)
        for case, (source, *_, samples) in CASES.items()
        for sample in samples or SAMPLES[source]
    }
    for sample in ("simple", "two-stage"):
        rows["simulated", "head count", sample] = head_count(sample, draws, seed)
    show("Prediction with an area effect, against GREG", rows, FORMATS)
    censuses.main(draws // 2, seed)  # each has new areas, and so tells more
