"""Coverage after weighting steps, and the two versions of the sequential estimator."""

import numpy as np

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events
from tests.studies.small_domains import PEOPLE, SCHOOLS


def _show(title, study):
    show_events(title, study)
    table = study.summary_frame()
    table = table.assign(
        **{
            "relative bias": table["bias"] / table["truth"],
            "mean se over SD": table["mean_se"] / table["sd"],
        }
    )
    show(title, table, {"relative bias": ".2%", "mean se over SD": ".2f", "coverage": ".1%"})


def nonresponse_and_raking(draws):
    margins = [PEOPLE[name].value_counts() for name in ("age_class", "sex", "region", "jobseeker")]

    def draw(rng):
        design = simulation.cluster_sample(PEOPLE, "area", 60, strata="region", rng=rng)
        design = simulation.add_nonresponse(
            design, lambda d: d["response_probability"] ** 4, hide="status", rng=rng
        )
        design = sv.adjust_nonresponse(
            design, "responded", formula="~ age_class + sex + region + jobseeker"
        )
        return sv.rake(design, margins)

    def as_fixed(design):
        return sv.SurveyDesign(design.data, weights=design.weights, strata="region", psu="area")

    estimators = {
        "linearized": lambda design: sv.total(design, "status"),
        "jackknife": lambda design: sv.total(design.to_replicates("jkn"), "status"),
        "final weights taken as fixed": lambda design: sv.total(as_fixed(design), "status"),
    }
    print(f"response rate {(PEOPLE['response_probability'] ** 4).mean():.0%}")
    _show(
        "Nonresponse and raking",
        simulation.repeat(
            draw, estimators, PEOPLE["status"].value_counts(sort=False), draws=draws, rng=SEED
        ),
    )


def sequential(draws):
    known = SCHOOLS.groupby("band", observed=True)["api99"].sum()
    truth = SCHOOLS["meals"].sum() / SCHOOLS["api99"].sum()
    for size in (150, 600):

        def draw(rng, size=size):
            design = simulation.stratified_sample(SCHOOLS, "stype", size, rng=rng)
            return simulation.add_nonresponse(
                design, lambda d: np.where(d["stype"] == "H", 0.7, 0.9), rng=rng
            )

        def estimator(method):
            return lambda d: sv.sequential_ratio(
                d, "meals", "api99", known, responded="responded", classes="stype", method=method
            )

        estimators = {method: estimator(method) for method in ("consistent", "printed")}
        _show(
            f"Sequential, n = {size}",
            simulation.repeat(draw, estimators, truth, draws=draws, rng=SEED),
        )


def smoothing(draws):
    def draw(rng):
        return simulation.stratified_sample(
            SCHOOLS, "stype", {"E": 100, "H": 150, "M": 150}, rng=rng
        )

    estimators = {
        "design weights": lambda d: sv.mean(d, "api00"),
        "LOESS": lambda d: sv.mean(sv.smooth_weights(d, "api00"), "api00"),
        "winsorized": lambda d: sv.mean(sv.winsorize(d, "api00"), "api00"),
    }
    _show(
        "Smoothing",
        simulation.repeat(draw, estimators, SCHOOLS["api00"].mean(), draws=draws, rng=SEED),
    )


def main(draws):
    nonresponse_and_raking(draws)
    sequential(draws)
    smoothing(draws)
