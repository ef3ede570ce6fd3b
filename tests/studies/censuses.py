"""Predictive intervals where the model holds: each draw has a new census and a new sample."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import surveymodels as sv
from tests.studies.report import SEED, show

LINE = 2.5  # of log income
BINOMIAL = sm.families.Binomial()
POISSON = sm.families.Poisson()


def households(rng, effects, each):
    """Return ``each`` households of every area, whose ``effects`` are standard normal."""
    area = np.repeat(np.arange(len(effects)), each)
    size = 1 + rng.negative_binomial(3, 0.5, len(area))
    x = rng.normal(size=len(area)) - 0.15 * (size - 4)
    effect = effects[area]
    log_income = 3 + 0.4 * x + 0.25 * effect + rng.normal(0, 0.5, len(area))
    return pd.DataFrame(
        {
            "area": area,
            "region": area // 10,
            "size": size,
            "x": x,
            "log_income": log_income,
            "poor": 1 * (log_income < LINE),
            "log_wealth": 0.3 * x + 0.8 * effect + rng.normal(0, 0.5, len(area)),
            "deprived": 1 * (rng.random(len(area)) < special.expit(-1 - 0.8 * x + 0.7 * effect)),
            "ill": 1 * (rng.random(len(area)) < special.expit(-3 + 0.5 * x + 0.8 * effect)),
            "visits": rng.poisson(np.exp(0.3 * x + 0.8 * effect)),
        }
    ).assign(wealth=lambda frame: np.exp(frame["log_wealth"]))


class Case(NamedTuple):
    """The column to total, the model of it, and how the census stands to the sample."""

    outcome: str
    modelled: str
    family: object = None
    of: object = None
    contains_sample: bool = True
    members: str | None = None
    areas: int = 60  # of which the last third have no sample
    from_totals: bool = False


def is_poor(log_income):
    return log_income < LINE


BY_PERSON = {"contains_sample": False, "members": "size"}
CASES = {
    "poverty by person, another census": Case("poor", "log_income", of=is_poor, **BY_PERSON),
    "a logit by person, another census": Case("deprived", "deprived", BINOMIAL, **BY_PERSON),
    "poverty by person, the sample's frame": Case("poor", "log_income", of=is_poor, members="size"),
    "log income, known area means": Case("log_income", "log_income", from_totals=True),
    "a prevalence of 7%": Case("ill", "ill", BINOMIAL),
    "a Poisson count": Case("visits", "visits", POISSON),
    "a Poisson count, 12 areas": Case("visits", "visits", POISSON, areas=12),
    "wealth, from its logarithm": Case("wealth", "log_wealth", of=np.exp),
}


def draw(case, rng):
    """Return predictions by region and area, and the true totals."""
    effects = rng.normal(size=case.areas)
    census = households(rng, effects, rng.integers(60, 400, case.areas))
    sampled = case.areas * 2 // 3
    if case.contains_sample:
        sample = census[census["area"] < sampled].groupby("area").head(15)
    else:
        sample = households(rng, effects[:sampled], 15)
        census = census[census["area"] >= sampled // 4]

    levels = ["region", "area"]
    population = census
    if case.from_totals:
        totals = census.assign(Intercept=1).groupby(levels)[["Intercept", "x"]].sum()
        population = sv.Population.from_totals(totals)
    formula = f"{case.modelled} ~ x + (1 | area)"
    res = sv.SurveyGLM.from_formula(formula, sample, family=case.family).fit()
    options = {"of": case.of, "contains_sample": case.contains_sample, "members": case.members}
    predicted = res.prediction_total(levels, population=population, **options)

    counted = census[case.outcome] * (census[case.members] if case.members else 1)
    return predicted, counted.groupby([census[level] for level in levels]).sum()


def covered(limits, truth):
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy()


def run(case, draws, seed=SEED):
    rows = []
    for rng in np.random.default_rng(seed).spawn(draws):
        predicted, truth = draw(case, rng)
        limits = predicted.conf_int()
        wald = predicted.conf_int(method="wald")
        is_covered = covered(limits, truth)
        has_sample = truth.index.get_level_values("area") < case.areas * 2 // 3
        regions = predicted.sum(over="area").conf_int()
        rows.append(
            {
                "coverage": is_covered.mean(),
                "sampled": is_covered[has_sample].mean(),
                "unsampled": is_covered[~has_sample].mean(),
                "regions": covered(regions, truth.groupby("region").sum()).mean(),
                "Wald": covered(wald, truth).mean(),
                "Wald below zero": (wald["lower"] < 0).mean(),
                "width": (limits["upper"] - limits["lower"]).mean(),
                "Wald width": (wald["upper"] - wald["lower"]).mean(),
            }
        )
    means = pd.DataFrame(rows).mean()
    return {**means, "width ratio": means["width"] / means["Wald width"]}


SHARES = ["coverage", "sampled", "unsampled", "regions", "Wald", "Wald below zero"]
FORMATS = dict.fromkeys(SHARES, ".1%") | {"width ratio": ".2f"}


def main(draws, seed=SEED):
    rows = {name: run(case, draws, seed) for name, case in CASES.items()}
    show("Predictive intervals in simulated censuses", rows, FORMATS)
