"""Advice on direct estimates, their arithmetic, their tests and their pooling."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of
from tests.advice.schools import FRAME, SCHOOLS, districts, first_is, glm, schools

pytestmark = pytest.mark.slow

DESIGN = schools()
mean = partial(sv.mean, DESIGN)
total = partial(sv.total, DESIGN)
MEAN = mean("api00")
MEANS = mean("api00", domain="stype")
BY_AWARDS = mean("api00", domain="awards")
TOTALS = total("enroll", domain="stype")
YES_TWICE = total("enroll", domain=["stype", "awards", "sch_wide"])
SHARES = mean("stype")
UNWEIGHTED = sv.mean(sv.SurveyDesign(SCHOOLS), "api00")
OTHER = sv.mean(districts(), "api00")


@cases(
    ("Name at least one column", lambda: mean([]), lambda: mean(["api00"])),
    ("listed twice. List each once", lambda: mean(["ell", "ell"]), lambda: mean(["ell"])),
    (
        "twice: 'stype', 'stype'. List each once",
        lambda: mean("ell", domain=["stype", "stype"]),
        lambda: mean("ell", domain=["stype"]),
    ),
    ("Drop the domain", lambda: mean("stype", domain="stype"), lambda: mean("stype")),
    ("Check how the columns were read", lambda: mean(SCHOOLS["ell"] * np.nan), lambda: mean("ell")),
    (
        "Give x and y, or a list as x",
        lambda: sv.correlation(DESIGN, "ell"),
        lambda: sv.correlation(DESIGN, "ell", "meals"),
        lambda: sv.correlation(DESIGN, ["ell", "meals"]),
    ),
    (
        "two sampled units. Use larger domains",
        lambda: sv.variance(DESIGN, "ell", domain="cname"),
        lambda: sv.variance(DESIGN, "ell", domain="stype"),
    ),
    (
        "the median is 0.5",
        lambda: sv.quantile(DESIGN, "ell", 50),
        lambda: sv.quantile(DESIGN, "ell", 0.5),
    ),
    (
        "runs past the data. Use larger domains or a less extreme q",
        lambda: sv.quantile(DESIGN, "api00", 0.96, domain="stype"),
        lambda: sv.quantile(DESIGN, "api00", 0.96),
        lambda: sv.quantile(DESIGN, "api00", 0.75, domain="stype"),
    ),
    (
        "no degrees of freedom, as within one PSU. Use larger domains.",
        lambda: sv.quantile(districts(), "api00", 0.4, domain="dnum"),
        lambda: sv.quantile(districts(), "api00", 0.4),
    ),
    ("0.05 gives a 95% interval", lambda: MEAN.conf_int(95), lambda: MEAN.conf_int(0.05)),
    (
        "Select any proportions among them first, or use 'wald'",
        lambda: mean(["awards", "ell"]).conf_int(method="logit"),
        lambda: mean(["awards", "ell"])["awards"].conf_int(method="logit"),
        lambda: mean(["awards", "ell"]).conf_int(method="wald"),
    ),
    (
        "Give max_cv=, min_n= or min_df=",
        MEANS.reliability,
        lambda: MEANS.reliability(max_cv=0.3),
        lambda: MEANS.reliability(min_n=30),
        lambda: MEANS.reliability(min_df=8),
    ),
    (
        "such as 0.3 for 30%",
        lambda: MEANS.reliability(max_cv=30),
        lambda: MEANS.reliability(max_cv=0.3),
    ),
    (
        "Pass replace=True",
        UNWEIGHTED.design_effects,
        lambda: UNWEIGHTED.design_effects(replace=True),
    ),
    (
        "the results of total, mean and ratio",
        sv.variance(DESIGN, "ell").design_effects,
        TOTALS.design_effects,
        MEANS.design_effects,
        sv.ratio(DESIGN, "ell", "meals").design_effects,
    ),
    ("Use the same domains", lambda: MEANS.compare(BY_AWARDS), lambda: MEANS.compare(TOTALS)),
    ("Did you mean 'stype'?", lambda: TOTALS.sum("type"), lambda: TOTALS.sum("stype")),
    (
        "or some of them, or a single entry",
        lambda: MEANS - BY_AWARDS,
        lambda: MEANS - mean("api00", domain=["stype", "awards"]),
        lambda: MEANS - BY_AWARDS["Yes"],
    ),
    (
        "as in estimates[label]",
        lambda: MEANS[["E", "M"]] - mean("api00", domain=SCHOOLS["awards"].rename("stype")),
        lambda: MEANS["E"] - BY_AWARDS["No"],
    ),
    (
        "Give a dict, or pd.Series(values, estimates.estimate.index)",
        lambda: MEANS * [1, 2, 3],
        lambda: MEANS * {"E": 1, "H": 2, "M": 3},
        lambda: MEANS * pd.Series([1, 2, 3], MEANS.estimate.index),
    ),
    (
        "a number, or a dict or Series",
        lambda: MEANS.scale([1, 2, 3]),
        lambda: MEANS.scale(2),
        lambda: MEANS.scale(TOTALS.estimate),
    ),
    (
        "Give a finite one for each",
        lambda: MEANS.scale({"E": 2}),
        lambda: MEANS.scale({"E": 2, "H": 1, "M": 1}),
    ),
    (
        "Choose one with level=",
        lambda: YES_TWICE.ratio("No", "Yes"),
        lambda: YES_TWICE.ratio("No", "Yes", level="awards"),
    ),
    (
        "as in pd.Series(numbers).rename_axis(name)",
        lambda: YES_TWICE * {"No": 1, "Yes": 2},
        lambda: YES_TWICE * pd.Series({"No": 1, "Yes": 2}).rename_axis("awards"),
    ),
    (
        "give a label or a colon for each level",
        lambda: YES_TWICE["Yes"],
        lambda: YES_TWICE.loc[:, "Yes", :],
        lambda: YES_TWICE.loc[:, :, ["Yes"]],
    ),
    (
        "use sv.mean or divide by sv.total(design, domain=...)",
        TOTALS.per_unit,
        lambda: mean("enroll", domain="stype"),
        lambda: TOTALS / total(domain="stype"),
    ),
    (
        "pass .estimate; to count their error too, use (means * shares).sum(level)",
        lambda: MEANS.standardize("stype", SHARES),
        lambda: MEANS.standardize("stype", SHARES.estimate),
        lambda: (MEANS * SHARES).sum("stype"),
    ),
    (
        "needs means or rates",
        lambda: TOTALS.standardize("stype", SHARES.estimate),
        lambda: MEANS.standardize("stype", SHARES.estimate),
    ),
    (
        "Call it before per_unit() or proportions()",
        lambda: TOTALS.proportions().benchmark(4e6),
        lambda: TOTALS.benchmark(4e6).proportions(),
    ),
    ("such as np.log", lambda: MEANS.apply("log"), lambda: MEANS.apply(np.log)),
    (
        "one number for each entry",
        lambda: MEANS.apply(lambda m: np.outer(m, m)),
        lambda: MEANS.apply(lambda m: m * m),
        lambda: MEANS.apply(lambda m: m @ m),
    ),
    ("Round or compare .estimate", lambda: MEANS.apply(np.round), lambda: np.round(MEANS.estimate)),
    ("say so: a - b.independent()", lambda: MEAN - OTHER, lambda: MEAN - OTHER.independent()),
    (
        "build one design and use .subset() or domain=",
        lambda: sv.mean(schools(SCHOOLS[:100]), "ell") - sv.mean(schools(SCHOOLS[100:]), "ell"),
        lambda: (
            sv.mean(DESIGN.subset("stype == 'E'"), "ell")
            - sv.mean(DESIGN.subset("stype != 'E'"), "ell")
        ),
        lambda: MEANS["E"] - MEANS["H"],
    ),
)
def test_estimates(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_a_value_that_is_not_finite_is_corrected_or_set_missing():
    def missing():
        with pytest.warns(sv.errors.MissingDataWarning):
            mean(first_is(np.nan, values))

    values = SCHOOLS["ell"].astype(float)
    follow(
        lambda: mean(first_is(np.inf, values)),
        "Correct it, or set it missing",
        lambda: mean(values),
        missing,
    )


def test_replicates_may_be_built_first_or_last():
    def weighted(design):
        return sv.poststratify(design, FRAME["stype"].value_counts())

    def difference(one, other):
        return lambda: (sv.mean(one, "api00") - sv.mean(other, "api99")).se

    jackknife = districts().to_replicates("jk1")
    last = weighted(districts()).to_replicates("jk1")
    follow(
        difference(weighted(districts()), jackknife),
        "calling to_replicates either first or last",
        difference(weighted(jackknife), jackknife),
        difference(last, last),
        difference(last, jackknife),
    )


@pytest.mark.parametrize("columns", ["awards", ["awards", "api00"]])
def test_the_intervals_that_a_note_names_are_to_be_had(columns):
    estimates = mean(columns, domain="cname")
    notes = [note for note in estimates.notes if "method=" in note]
    assert {note.partition(":")[0] for note in notes} == {
        "the interval leaves [0, 1]",
        "no case of one kind",
    }
    is_mixed = columns != "awards"
    assert all(("select the proportions" in note) == is_mixed for note in notes)

    proportions = estimates["awards"] if is_mixed else estimates
    for method in ("logit", "korn-graubard"):
        assert not proportions.summary_frame(method=method)["note"].str.contains("method=").any()
        limits = proportions.conf_int(method=method)
        assert not ((limits < 0) | (limits > 1)).any(axis=None)


COUNTIES = mean("api00", domain="cname")
LARGE_COUNTIES = list(COUNTIES.n.nlargest(3).index)
SCHOOL_TYPES = sv.mean(districts().to_replicates("fay"), "api00", domain="stype")  # of 1 df


@cases(
    (
        "Select the others first, or subset the design to them, or merge domains",
        COUNTIES.equality_test,
        COUNTIES[LARGE_COUNTIES].equality_test,
        lambda: sv.mean(
            DESIGN.subset(SCHOOLS["cname"].isin(LARGE_COUNTIES)), "api00", domain="cname"
        ).equality_test(),
    ),
    (
        "p-value may be too small. Select the others first",
        (COUNTIES - MEAN)[[*LARGE_COUNTIES, COUNTIES.n.idxmin()]].equality_test,
        (COUNTIES - MEAN)[LARGE_COUNTIES].equality_test,
    ),
    (
        "Use sv.crosstab's test",
        mean("awards", domain="sch_wide").equality_test,
        lambda: sv.crosstab(DESIGN, "sch_wide", "awards").test,
    ),
    ("Test fewer at once.", SCHOOL_TYPES.equality_test, SCHOOL_TYPES[["E", "H"]].equality_test),
)
def test_tests_of_equality(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_a_test_of_known_totals_offers_no_remedy():
    census = sv.SurveyDesign(SCHOOLS, fpc=len(SCHOOLS))
    (message,) = messages_of(sv.total(census, "ell", domain="stype").equality_test)
    assert "The design can test none of them" in message


IMPUTED = [
    schools(
        y=SCHOOLS["api00"] + k * SCHOOLS["ell"] / 9,
        y1=1.0 * k + SCHOOLS["ell"],
        y2=2.0 * k + SCHOOLS["ell"],
    )
    for k in range(4)
]


def pooled(*estimators):
    """Return a call that pools an estimator over two imputations, or two estimators."""
    first, second = (estimators * 2)[:2]
    return lambda: sv.pool([first(IMPUTED[0]), second(IMPUTED[1])])


def mean_y(design, domain=None):
    return sv.mean(design, "y", domain=domain)


def type_means(design):
    return mean_y(design, "stype")


def high_means(design):
    return mean_y(design, np.digitize(design.data["y"] - design.data["api00"], [-1, 9]))


def scaled_to(size):
    return lambda design: mean_y(sv.normalize(design, size))


def raked_to(factor):
    return lambda design: mean_y(sv.poststratify(design, FRAME["awards"].value_counts() * factor))


def reversed_rows(design):
    return schools(design.data[::-1].reset_index(drop=True))


@cases(
    (
        "Pool all the imputations at once",
        lambda: sv.pool([sv.pool(map(mean_y, IMPUTED[:2])), sv.pool(map(mean_y, IMPUTED[2:]))]),
        lambda: sv.pool(map(mean_y, IMPUTED)),
    ),
    (
        "select those that every imputation has",
        pooled(high_means),
        pooled(lambda design: high_means(design)[[1]]),
    ),
    ("several completions of one sample", pooled(mean_y, lambda _: OTHER), pooled(mean_y)),
    (
        "sort their rows alike",
        pooled(mean_y, lambda design: mean_y(reversed_rows(design))),
        pooled(lambda design: mean_y(reversed_rows(design))),
    ),
    (
        "Apply the same to every imputation",
        pooled(mean_y, scaled_to(6000)),
        pooled(scaled_to(6000)),
    ),
    (
        "give it as a mask",
        pooled(lambda design: mean_y(design.subset(f"y > {design.data['y'].median()}"))),
        pooled(lambda design: mean_y(design.subset(design.data["y"] > design.data["y"].median()))),
    ),
    ("if not, give all the same", pooled(raked_to(1), raked_to(1.1)), pooled(raked_to(1))),
    (
        "the others' in a number, as x1 and x2 do",
        pooled(
            lambda design: glm("y ~ y1", design).hybrid_total(),
            lambda design: glm("y ~ ell", design).hybrid_total(),
        ),
        pooled(
            lambda design: glm("y ~ y1", design).hybrid_total(),
            lambda design: glm("api00 ~ y2", design).hybrid_total(),
        ),
    ),
    (
        "derived in the same way",
        pooled(lambda design: type_means(design).apply(np.log), type_means),
        pooled(lambda design: type_means(design).apply(np.log)),
    ),
    (
        "Combine them within each imputation, and pool the results",
        lambda: pooled(mean_y)() - mean_y(IMPUTED[0]),
        pooled(lambda design: mean_y(design) - sv.mean(design, "api99")),
    ),
)
def test_pooling(advice, wrong, remedies):
    follow(wrong, advice, *remedies)
