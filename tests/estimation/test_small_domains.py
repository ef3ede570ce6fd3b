import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

import surveymodels as sv
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of


@pytest.mark.parametrize("model", [sv.SurveyMNLogit, sv.SurveyOrdered, sv.SurveyGLM])
@pytest.mark.parametrize("replicated", [False, True])
def test_limits_stay_within_the_domain(api, strat, model, replicated):
    design = strat.to_replicates("jkn") if replicated else strat
    totals = (
        model.from_formula("band ~ stype + meals", design)
        .fit()
        .greg_total("cname", population=api.population)
    )
    sizes = api.population.groupby("cname").size().repeat(3).to_numpy()
    for estimates, ceiling in (
        (totals, sizes),
        (totals.proportions(), 1),
        (totals.scale(0.5), sizes / 2),
        (totals.ratio("low", ["low", "mid"]), 1),
    ):
        limits = estimates.conf_int()
        assert (
            (limits["lower"] >= 0)
            & (limits["lower"] < limits["upper"])
            & (limits["upper"] <= ceiling)
        ).all()
    assert (totals.conf_int(method="wald")["lower"] < 0).any()


def test_with_no_covariates_it_is_wilsons_interval():
    design = sv.simulation.simple_sample(POPULATION, 400, rng=0)
    total = MODELS["logit"](design, "1").fit().greg_total(population=POPULATION)
    size = 399 / (1 - 400 / 4000)
    share = design.data["event"].mean()
    assert_allclose(
        total.conf_int().iloc[0] / 4000,
        proportion_confint(share * size, size, method="wilson"),
        rtol=5e-4,
    )


def test_a_census_has_no_uncertainty():
    design = sv.SurveyDesign(SAMPLE, fpc=np.full(600, 600))
    totals = MODELS["mnlogit"](design, "x").fit().greg_total("area", population=SAMPLE)
    assert_allclose(totals.conf_int(), np.c_[totals.estimate, totals.estimate])


def test_a_class_absent_from_a_domains_sample_still_gets_room():
    unseen = (SAMPLE["area"] == 1) & (SAMPLE["status"] == "high")
    totals = (
        MODELS["mnlogit"](design_of().subset(~unseen), "x")
        .fit()
        .greg_total("area", population=POPULATION)
    )
    assert totals.conf_int().loc[(1, "high"), "upper"] > 25


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@pytest.mark.slow
def test_intervals_cover_where_the_textbook_ones_do_not(api):
    population = sv.Population(api.population)

    def draw(rng):
        design = sv.simulation.simple_sample(api.population, 200, rng=rng)
        return sv.SurveyMNLogit.from_formula(
            "band ~ stype + meals", design, population=population
        ).fit()

    estimators = {
        "default": lambda fit: fit.greg_total("cname"),
        "eq. 7": lambda fit: fit.greg_total("cname", variance="residual").summary_frame(
            method="wald"
        ),
    }
    truth = api.population.groupby(["cname", "band"], observed=False).size()
    coverage = sv.simulation.repeat(draw, estimators, truth, draws=40, rng=0).summary_frame()[
        "coverage"
    ]
    assert coverage["default"].mean() > 0.93 > 0.7 > coverage["eq. 7"].mean()
