"""A keyword from R, Stata, pandas or another of our calls is answered with the right one."""

from functools import partial

import pytest

import surveymodels as sv
from tests.advice.following import follow, messages_of
from tests.helpers import POPULATION, SAMPLE, design_of

DESIGN = design_of()
RES = sv.SurveyGLM.from_formula("y ~ x", DESIGN).fit()
COUNTS = POPULATION["sex"].value_counts()


@pytest.mark.parametrize(
    ("call", "wrong", "right", "value"),
    [
        (partial(sv.mean, DESIGN, "y"), "by", "domain", "sex"),
        (partial(sv.total, DESIGN, "y"), "over", "domain", "sex"),
        (partial(sv.mean, DESIGN, "y"), "domian", "domain", "sex"),
        (partial(sv.mean, DESIGN), "x", "y", "y"),
        (partial(sv.describe, DESIGN, ["y"]), "domain", "by", "sex"),
        (partial(sv.quantile, DESIGN, "y"), "probs", "q", 0.5),
        (partial(sv.ratio, DESIGN, "y"), "denominator", "x", "z"),
        (partial(sv.rank_test, DESIGN, "y"), "by", "group", "sex"),
        (partial(sv.adjust_nonresponse, DESIGN, "answered"), "by", "classes", "sex"),
        (partial(sv.rake, DESIGN), "population", "margins", [COUNTS]),
        (partial(sv.SurveyDesign, SAMPLE, weights="w"), "ids", "psu", "psu"),
        (partial(sv.SurveyDesign, SAMPLE), "pweight", "weights", "w"),
        (partial(sv.SurveyGLM.from_formula, "y ~ x"), "design", "data", DESIGN),
        (partial(sv.SurveyGLM.from_formula, "y ~ x", SAMPLE), "cluster", "psu", "psu"),
        (DESIGN.to_replicates, "type", "method", "jkn"),
        (partial(DESIGN.to_replicates, "bootstrap", replicates=20), "seed", "rng", 1),
        (RES.model.fit, "maxit", "maxiter", 50),
        (RES.predict, "newdata", "exog", SAMPLE),
        (RES.get_margeff, "over", "domain", "sex"),
        (RES.conf_int, "level", "alpha", 0.1),
    ],
)
def test_the_keyword_with_the_same_meaning(call, wrong, right, value):
    follow(partial(call, **{wrong: value}), f"mean {right!r}?", partial(call, **{right: value}))


@pytest.mark.parametrize(
    "call",
    [
        lambda: sv.mean(DESIGN, "y", x="z"),
        lambda: sv.mean(DESIGN, "y", domain="sex", by="group"),
        lambda: sv.mean(DESIGN, "y", desing=DESIGN),
        lambda: sv.crosstab(DESIGN, "sex", "group", by="area"),
        lambda: sv.total(DESIGN, "sex").sum(by="sex"),
        lambda: sv.ReplicateDesign(SAMPLE, se=True),
        lambda: RES.model.fit(total=1),
    ],
)
def test_nothing_that_is_given_or_means_another_thing(call):
    (message,) = messages_of(call)
    assert "Leave it out" in message


def test_what_belongs_to_the_design():
    mean = partial(sv.mean, DESIGN, "y")
    follow(
        partial(mean, subpop="x > 0"),
        "design.subset(condition)",
        lambda: sv.mean(DESIGN.subset("x > 0"), "y"),
    )
    for wrong, right, column in [("pweight", "weights", "w"), ("cluster", "psu", "psu")]:
        design = sv.SurveyDesign(SAMPLE, **{right: column})
        advice = f"sv.SurveyDesign(data, {right}=...)"
        follow(partial(mean, **{wrong: column}), advice, partial(sv.mean, design, "y"))
    follow(lambda: design_of(nest=True), "Leave it out: PSUs are always", design_of)
