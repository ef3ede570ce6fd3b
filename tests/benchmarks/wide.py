"""Calls whose cost grows with the number of columns, totals or replicates."""

from functools import partial

import numpy as np
import statsmodels.api as sm

import surveymodels as sv
from tests.benchmarks.cases import RHS, design
from tests.benchmarks.workload import survey

LOGIT = {"family": sm.families.Binomial()}


def with_factor(rows, levels):
    """Each level has both outcomes, so that a logit has a finite fit."""
    data = survey(rows).assign(level=np.arange(rows) % levels)
    data.loc[: 2 * levels - 1, "binary"] = np.repeat([0, 1], levels)
    return data


def fit(data, outcome, more="", **options):
    formula = f"{outcome} ~ x0 + x1 + C(level){more}"
    return sv.SurveyGLM.from_formula(formula, design(data), **options).fit()


def linear():
    data = with_factor(20_000, 3000)
    return lambda: fit(data, "income").bse


def logit():
    data = with_factor(20_000, 3000)
    return lambda: fit(data, "binary", **LOGIT).bse


def crossed():
    data = with_factor(20_000, 3000)
    return lambda: fit(data, "income", " + C(area)").bse


def sum_coded():
    sample = design(with_factor(20_000, 3000))
    return lambda: sv.SurveyGLM.from_formula("income ~ x0 + x1 + C(level, Sum)", sample).fit().bse


def margins():
    res = fit(with_factor(20_000, 200), "binary", **LOGIT)
    return lambda: res.get_margeff().se


def calibration():
    data = with_factor(50_000, 2000)
    population = sv.Population({"level": np.arange(2000), "N": np.full(2000, 2850)}, counts="N")
    return lambda: sv.mean(sv.calibrate(design(data), "~ C(level)", population), "income").se


def raking():
    rng = np.random.default_rng(0)
    data = survey(200_000).assign(level=np.arange(200_000) % 1000)
    data["other"] = rng.integers(0, 1000, len(data))
    weights = data["w"] * rng.uniform(0.5, 1.8, len(data))
    counts = [weights.groupby(data[name]).sum() for name in ("level", "other")]
    return lambda: sv.mean(sv.rake(design(data), counts), "income").se


def jackknife(psus):
    data = survey(20_000).assign(psu=np.arange(20_000) % psus)
    sample = partial(sv.SurveyDesign, data, weights="w", psu="psu" if psus < len(data) else None)
    return lambda: sv.mean(sample().to_replicates("jk1"), "income").se


def poststratified_jackknife():
    data = survey(20_000)
    counts = 1.1 * data.groupby(["region", "age"])["w"].sum()

    def call():
        replicated = sv.SurveyDesign(data, weights="w").to_replicates("jk1")
        return sv.mean(sv.poststratify(replicated, counts), "income").se

    return call


def calibrated_jackknife():
    data, population = survey(20_000), survey(20_000, seed=1)
    data["w"] *= len(population) / data["w"].sum()

    def call():
        replicated = sv.SurveyDesign(data, weights="w").to_replicates("jk1")
        return sv.mean(sv.calibrate(replicated, f"~ {RHS}", population), "income").se

    return call


CASES = {
    "linear fit, a factor of 3,000 levels, 20,000 rows": linear,
    "logit, the same": logit,
    "linear fit, that factor and another of 1,000 levels": crossed,
    "linear fit, the first factor with `Sum` coding": sum_coded,
    "`get_margeff`, a factor of 200 levels, 20,000 rows": margins,
    "calibration to 2,000 totals and a mean, 50,000 rows": calibration,
    "raking to two margins of 1,000 levels and a mean, 200,000 rows": raking,
    "jackknife of a mean, 20,000 unclustered rows": partial(jackknife, 20_000),
    "jackknife of a mean, 3,000 PSUs": partial(jackknife, 3000),
    "jackknife of a mean, 20,000 unclustered rows in 40 post-strata": poststratified_jackknife,
    "jackknife of a mean, 20,000 unclustered rows calibrated to 22 totals": calibrated_jackknife,
}
