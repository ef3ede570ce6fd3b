"""Sections 4.2 and 4.3 of Lehtonen and Veijanen, on simulated populations."""

import numpy as np
import pandas as pd
from scipy import special

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events
from tests.studies.small_domains import PEOPLE, POLYNOMIAL

ESTIMATORS = {"GREG": sv.SurveyGLM, "LGREG": sv.SurveyMNLogit}
MODELS = {
    "RN": "age_class + sex + region",
    "RE": "age_class + sex + region + jobseeker",
    "PE": POLYNOMIAL,
}
DOMAIN = ["age_class", "sex", "jobseeker"]


def section_4_2(draws):
    rng = np.random.RandomState(SEED)
    x = rng.uniform(-3, 3, 10_000)
    cumulative = special.softmax(np.c_[0 * x, 3 * x - 1, -2 * x], axis=1).cumsum(axis=1)
    frame = pd.DataFrame(
        {"x": x, "y": pd.Categorical(1 + (rng.rand(len(x), 1) > cumulative).sum(axis=1))}
    )

    def assisted(model):
        def estimate(design):
            fit = model.from_formula("y ~ x + I(x**2)", design, population=frame).fit()
            return fit.greg_total(variance="residual").summary_frame(method="wald")

        return estimate

    estimators = {"HT": lambda design: sv.total(design, "y")} | {
        n: assisted(m) for n, m in ESTIMATORS.items()
    }
    study = simulation.repeat(
        lambda rng: simulation.simple_sample(frame, 1000, rng=rng),
        estimators,
        frame["y"].value_counts(sort=False),
        draws=draws,
        rng=SEED,
    )
    show_events("4.2", study)
    table = study.summary_frame()
    show(
        "Table 1",
        table.assign(**{"SD ratio": np.sqrt(table["design_effect"])}),
        {"SD ratio": ".2f", "coverage": ".1%"},
    )


def section_4_3(draws):
    population = sv.Population(PEOPLE)

    def draw(rng):
        design = simulation.simple_sample(PEOPLE, 1000, rng=rng)
        design = simulation.add_nonresponse(design, "response_probability", hide="status", rng=rng)
        return sv.adjust_nonresponse(design, "responded", formula=f"~ {MODELS['RE']}")

    def totals(model, rhs, domain=None, **options):
        return lambda design: (
            model.from_formula(f"status ~ {rhs}", design)
            .fit()
            .greg_total(domain, population=population, **options)
        )

    def rate(estimator):
        return lambda design: estimator(design).ratio("unemployed", ["employed", "unemployed"])

    estimators = {"HT": lambda design: sv.total(design, "status")}
    estimators |= {
        f"{m} {n}": totals(model, rhs)
        for m, rhs in MODELS.items()
        for n, model in ESTIMATORS.items()
    }
    study = simulation.repeat(
        draw,
        {n: rate(e) for n, e in estimators.items()},
        4433 / (4433 + 17373),
        draws=draws,
        rng=SEED,
    )
    show_events("4.3", study)
    table = study.summary_frame().droplevel(1)
    table = table.assign(
        **{
            "bias, points": 100 * table["bias"],
            "SD, points": 100 * table["sd"],
            "SD ratio": np.sqrt(table["design_effect"]),
        }
    )
    show(
        "Table 2",
        table,
        {"bias, points": ".3f", "SD, points": ".3f", "SD ratio": ".3f", "coverage": ".1%"},
    )

    truth = PEOPLE.groupby([*DOMAIN, "status"], observed=False).size()
    estimators = {"HT": lambda design: sv.total(design, "status", domain=DOMAIN)}
    estimators |= {name: totals(model, POLYNOMIAL, DOMAIN) for name, model in ESTIMATORS.items()}
    estimators["LGREG, eq. 7"] = lambda design: totals(
        sv.SurveyMNLogit, POLYNOMIAL, DOMAIN, variance="residual"
    )(design).summary_frame(method="wald")
    study = simulation.repeat(draw, estimators, truth, draws=draws, rng=SEED)
    show_events("4.3 domains", study)
    table = study.summary_frame()
    size = np.where(table["truth"] < 100, "under 100", "100 or more")
    show(
        "Table 3",
        table.groupby([size, table.index.get_level_values(0)], sort=False).mean(),
        {"marde": ".1f", "coverage": ".1%"},
    )


def main(draws):
    section_4_2(draws)
    section_4_3(draws)
