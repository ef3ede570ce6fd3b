"""Coverage of the default intervals of class totals and rates, against those of eq. 7."""

from functools import partial

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events

PEOPLE, SCHOOLS = sv.datasets.simulate_labour_force(), sv.datasets.load_api().population
POLYNOMIAL = "age + I(age**2) + I(age**3) + I(age**4) + sex + region + jobseeker"
LABOUR = (
    PEOPLE,
    "status",
    POLYNOMIAL,
    ["age_class", "sex", "jobseeker"],
    ("unemployed", ["employed", "unemployed"]),
)
API = SCHOOLS, "band", "stype + meals", ["cname"], ("low", ["low", "mid"])


def _bootstrap(rng):
    design = simulation.stratified_sample(SCHOOLS, "stype", {"E": 100, "H": 50, "M": 50}, rng=rng)
    return design.to_replicates("bootstrap", replicates=50, rng=rng)


CASES = {
    "labour, simple": (LABOUR, partial(simulation.simple_sample, PEOPLE, 1000)),
    "labour, stratified": (
        LABOUR,
        partial(
            simulation.stratified_sample,
            PEOPLE,
            "region",
            {"south": 250, "middle": 350, "north": 400},
        ),
    ),
    "labour, cluster": (LABOUR, partial(simulation.cluster_sample, PEOPLE, "area", 50)),
    "schools, simple": (API, partial(simulation.simple_sample, SCHOOLS, 200)),
    "schools, stratified": (
        API,
        partial(simulation.stratified_sample, SCHOOLS, "stype", {"E": 100, "H": 50, "M": 50}),
    ),
    "schools, stratified, bootstrap": (API, _bootstrap),
    "schools, two-stage cluster": (
        API,
        partial(simulation.cluster_sample, SCHOOLS, "dnum", 40, within=5),
    ),
    "schools, whole districts": (API, partial(simulation.cluster_sample, SCHOOLS, "dnum", 25)),
}


def run(name, draws):
    (frame, outcome, rhs, domain, (top, bottom)), sample = CASES[name]
    population, counts = (
        sv.Population(frame),
        frame.groupby([*domain, outcome], observed=False).size(),
    )
    wide = counts.unstack()
    rates = (wide[top] / wide[bottom].sum(axis=1)).dropna()

    def draw(rng):
        fit = sv.SurveyMNLogit.from_formula(
            f"{outcome} ~ {rhs}", sample(rng=rng), population=population
        ).fit()
        return fit.greg_total(domain), fit.greg_total(domain, variance="residual")

    def both(derive, truth, samples):
        estimators = {
            "default": lambda pair: derive(pair[0]),
            "eq. 7": lambda pair: derive(pair[1]).summary_frame(method="wald"),
        }
        return simulation.repeat(samples, estimators, truth, draws=draws, rng=SEED)

    kept = []
    study = both(lambda totals: totals, counts, lambda rng: kept.append(draw(rng)) or kept[-1])
    show_events(name, study)
    again = iter(kept)
    by_rate = both(
        lambda totals: totals.ratio(top, bottom), rates, lambda rng: next(again, None)
    ).summary_frame()
    table = study.summary_frame()
    print("worst cell:", table.loc["default", "coverage"].idxmin())
    ours, theirs, small = table.loc["default"], table.loc["eq. 7"], counts.to_numpy() < 100
    return {
        "eq. 7, small": theirs["coverage"][small].mean(),
        "small": ours["coverage"][small].mean(),
        "large": ours["coverage"][~small].mean(),
        "worst cell": ours["coverage"].min(),
        "cells under 85%": (ours["coverage"] < 0.85).sum(),
        "width": ours["width"].mean() / theirs["width"].mean(),
        "width, small": ours["width"][small].mean() / theirs["width"][small].mean(),
        "eq. 7": by_rate.loc["eq. 7", "coverage"].mean(),
        "default": by_rate.loc["default", "coverage"].mean(),
        "worst domain": by_rate.loc["default", "coverage"].min(),
    }


def main(draws):
    rows = {name: run(name, draws) for name in CASES}
    shares = dict.fromkeys(["eq. 7, small", "small", "large", "worst cell"], ".1%")
    show(
        "Class totals",
        rows,
        shares | {"cells under 85%": ".0f", "width": ".2f", "width, small": ".2f"},
    )
    show("Rates", rows, dict.fromkeys(["eq. 7", "default", "worst domain"], ".1%"))
