"""The remedies that formulas and conditions give."""

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import follow
from tests.data.test_r_formulas import DATA

pytestmark = pytest.mark.slow

FRAME = DATA.assign(
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["age"] % 3, "D"),
    daily0=DATA["daily"].fillna(0),
    level=pd.Categorical(DATA["grade"]),
    dotted=np.where(DATA["smokes"], "a", "a.b"),
    other=np.where(DATA["age"] > 40, "c", "b.c"),
    told=DATA["grade"].where(DATA["income"].notna()),
    **{"years at work": DATA["exp"]},
)
DESIGN = sv.SurveyDesign(FRAME, weights="w", strata="stratum", psu="psu")
POPULATION = pd.concat([FRAME] * 7, ignore_index=True)


def fitting(formula, model=sv.SurveyGLM, design=DESIGN, **options):
    return lambda: model.from_formula(formula, design, **options).fit()


@pytest.mark.parametrize(
    ("terms", "advice", "remedies"),
    [
        ("x + x^2", "write I(x^2)", ["x + I(x^2)"]),
        ("sin(x)", "Write np.sin()", ["np.sin(x)"]),
        ("I(x - mean(x))", "Write np.mean()", ["I(x - np.mean(x))"]),
        ("lgo(age)", "Did you mean 'log'", ["log(age)"]),
        ("s(x)", "write ns(x, 4)", ["ns(x, 4)"]),
        ("I(x / sd(x))", "Write x.std(), or scale(x)", ["I(x / x.std())", "scale(x)"]),
        ("ceiling(x)", "Write np.ceil(x)", ["np.ceil(x)"]),
        ("as.integer(x)", "as.numeric(x), within np.trunc()", ["np.trunc(as.numeric(x))"]),
        ("as.character(class)", "Write factor(x)", ["factor(class)"]),
        ("as.logical(exp)", "Write x != 0", ["exp != 0"]),
        (
            "addNA(region)",
            "ifelse(is.na(x), 'missing', x)",
            ["ifelse(is.na(region), 'missing', region)"],
        ),
        ("x + cluster(psu)", "in the design, as psu=", ["x"]),
        ("x:offset(age)", "a term of its own", ["x + offset(age)"]),
        (
            "C(group, contr.sum)",
            "Treatment, Sum, Helmert or Poly",
            ["C(group, Sum)", "C(group, Poly)"],
        ),
        ("d$x", "without its frame and $", ["x"]),
        (".", "Name the columns", ["x + age"]),
        ("years at work", "backticks or in Q('...')", ["`years at work`", "Q('years at work')"]),
        ("x + I(2)", "Remove it", ["x"]),
        ("day", "write C(day)", ["C(day)", "as.numeric(day)"]),
        ("as.numeric(group)", "as.numeric(factor(x))", ["as.numeric(factor(group))"]),
        ("I(class == 10 | 20)", "x == 1 | x == 2", ["I(class == 10 | class == 20)"]),
        ("poly(status, 2)", "Lower the degree", ["poly(status, 1)"]),
        ("poly(x, 2, TRUE)", "poly(x, degree=2, raw=TRUE)", ["poly(x, degree=2, raw=TRUE)"]),
        (
            "ns(daily0, 4)",
            "Lower df, or give knots=",
            ["ns(daily0, 1)", "ns(daily0, knots = c(5, 20))"],
        ),
        ("ns(x, 9000)", "fewer degrees of freedom", ["ns(x, 3)"]),
        ("cut(x, 9000)", "Ask for fewer", ["cut(x, 3)"]),
        ("I(age %in% 40:1e9)", "Compare with its two ends", ["I(age >= 40 & age <= 1e9)"]),
        ("relevel(factor(class), 20)", "as in ref='40'", ["relevel(factor(class), ref='40')"]),
        ("relevel(group, 'B')", "Did you mean 'b'", ["relevel(group, 'b')"]),
        ("interaction(dotted, other)", "Give sep='_'", ["interaction(dotted, other, sep='_')"]),
        ("C(group, levels=['a', 'b'])", "Add it to levels=", ["C(group, levels=['a', 'b', 'c'])"]),
        ("x + I(age > 0)", "Take it out of the formula", ["x"]),
        ("log(exp)", "change the term", ["log1p(exp)"]),
        ("x + (x | group)", "as in 'y ~ x + (1 | area)'", ["x + (1 | size)", "x * group"]),
    ],
)
def test_a_term(terms, advice, remedies):
    follow(fitting(f"y ~ {terms}"), advice, *(fitting(f"y ~ {remedy}") for remedy in remedies))


def test_outcomes():
    follow(
        fitting("cases + size ~ x"),
        "Write I(a + b) for a sum, or in a binomial SurveyGLM cbind(a, b)",
        fitting("I(cases + size) ~ x"),
        fitting("cbind(cases, size) ~ x", family="binomial"),
    )
    trials = fitting("cbind(cases, size - cases) ~ x", family="binomial")
    follow(fitting("cbind(cases, size - cases) ~ x"), "Give family='binomial'", trials)
    follow(fitting("cbind(cases, cases - size) ~ x", family="binomial"), "cbind(a, n - a)", trials)
    follow(fitting("cbind(cases) ~ x", family="binomial"), "cbind(successes, failures)", trials)
    follow(fitting("cbind(cases, size) ~ x", sv.SurveyMNLogit), "binomial SurveyGLM", trials)
    weighted = fitting("cbind(cases, size) ~ x", family="binomial", var_weights="size")
    follow(weighted, "Leave out var_weights=", trials)


def test_families():
    binomial = fitting("smokes ~ x", family="binomial")
    follow(fitting("smokes ~ x", family="binomal"), "Did you mean 'binomial'", binomial)
    follow(fitting("smokes ~ x", family=1), "a name such as 'binomial'", binomial)
    probit = fitting("smokes ~ x", family="binomial(probit)")
    follow(fitting("smokes ~ x", family="binomial(probt)"), "Did you mean 'probit'", probit)


def test_an_offset_where_none_is_taken():
    follow(
        fitting("level ~ x + offset(x)", sv.SurveyMNLogit),
        "SurveyGLM, SurveyOrdered, SurveyCox or SurveyAdapter",
        fitting("level ~ x + offset(x)", sv.SurveyOrdered),
    )


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("stop ~ x", {}, "as Surv(time, status)"),
        ("Surv(stop, status) ~ x", {"status": "smokes"}, "Leave out status="),
        ("Surv(stop, status) ~ x + strata(group)", {"baseline": "group"}, "Leave out baseline="),
        ("Surv(stop, status, type='left') ~ x", {}, "must be Surv(time, event)"),
        ("Surv(stop, status) ~ x:strata(group)", {}, "a term of its own in a SurveyCox"),
        ("Surv(stop, status) ~ x + strata(age > 40)", {}, "Add it with design.assign()"),
        ("Surv(stop, factor(group)) ~ x", {}, "as in factor(group) == 'c'"),
    ],
)
def test_cox(formula, options, advice):
    design = DESIGN.assign(old=FRAME["age"] > 40)
    follow(
        fitting(formula, sv.SurveyCox, **options),
        advice,
        fitting("Surv(stop, status) ~ x + strata(old)", sv.SurveyCox, design),
        fitting("Surv(stop, factor(group) == 'c') ~ x", sv.SurveyCox),
    )


def test_instruments():
    sound = fitting("y ~ 0 + size | 0 + tried", sv.SurveyIV)
    follow(fitting("y ~ 0 + size | tried", sv.SurveyIV), "or both have 0 +", sound)
    follow(fitting("y ~ x | x + cases", sv.SurveyIV), "Use SurveyGLM", fitting("y ~ x"))


def test_a_function_that_hides_one_of_r():
    def log(x):
        return np.log(x)

    def with_own(formula, log):
        return sv.SurveyGLM.from_formula(formula, DESIGN)

    follow(lambda: with_own("y ~ log(age, 2)", log), "rename yours", fitting("y ~ log(age, 2)"))


def test_a_series_from_outside():
    shuffled = FRAME.sample(frac=1, random_state=0)

    def with_series(z):
        return sv.SurveyGLM.from_formula("y ~ I(x * z)", shuffled)

    as_column = fitting("y ~ I(x * z)", design=shuffled.assign(z=shuffled["age"]))
    follow(lambda: with_series(shuffled["age"]), "Make it a column", as_column)


def total_of(terms, population=POPULATION, design=DESIGN):
    return lambda: fitting(f"y ~ {terms}", design=design)().synthetic_total(population=population)


def test_new_rows():
    older = POPULATION.assign(age=POPULATION["age"] + 1)
    open_ended = total_of("cut(age, c(-Inf, 50, Inf))", older)
    follow(total_of("cut(age, c(0, 50, 80))", older), "end them at Inf", open_ended)
    follow(total_of("cut(age, 2)", older), "breaks=c(-Inf, ..., Inf)", open_ended)
    follow(
        lambda: sv.calibrate(DESIGN, "~ cut(exp, c(0, 9, 30))", POPULATION),
        "add include.lowest=TRUE",
        lambda: sv.calibrate(DESIGN, "~ cut(exp, c(0, 9, 30), include.lowest=TRUE)", POPULATION),
    )
    bounded = total_of("bs(age, df=4, lower_bound=0, upper_bound=99)", older)
    follow(total_of("bs(age, df=4)", older), "Set lower_bound= and upper_bound=", bounded)
    follow(
        total_of("I(x - x.mean())"),
        "Use center(), standardize() or fixed constants",
        *map(total_of, ["center(x)", "standardize(x)", "I(x - 0.1)"]),
    )
    follow(total_of("x", POPULATION.assign(x=POPULATION["income"])), "Fill it in", total_of("x"))
    as_text = POPULATION.assign(day="soon")
    follow(total_of("day.dt.day", as_text), "the same type in both", total_of("day.dt.day"))


@pytest.mark.parametrize("term", ["group", "factor(group)", "as.numeric(factor(group))"])
def test_a_new_level(term):
    wider = POPULATION.replace({"group": {"c": "d"}})
    merged = wider.replace({"group": {"d": "a"}})
    follow(
        total_of(term, wider), "Merge it with a level", total_of(term, merged), total_of("x", wider)
    )


def test_a_summary_of_counted_rows():
    table = sv.SurveyDesign(FRAME, freq="status")
    centred = fitting("y ~ center(x)", design=table)
    follow(fitting("y ~ x.cumsum()", design=table), "Use center(), standardize()", centred)


def test_terms_that_need_the_rows():
    def without_data(terms, sample=FRAME, m=0.1):
        res = sv.SurveyGLM.from_formula(f"y ~ {terms}", DESIGN).fit()
        res.remove_data()
        return res.predict(FRAME)

    follow(
        lambda: without_data("I(x - x.min())"), "Use center()", lambda: without_data("center(x)")
    )
    follow(
        lambda: without_data("I(x - sample.x.mean())"),
        "Work out the numbers that it needs first",
        lambda: without_data("I(x - m)"),
    )


def test_too_many_columns(monkeypatch):
    monkeypatch.setattr("surveymodels.data.formula.predictors.MAX_PARAMETERS", 20)
    follow(fitting("y ~ factor(age)"), "Merge levels", fitting("y ~ factor(age %/% 10)"))


def test_a_missing_covariate_in_a_model_of_nonresponse():
    model = sv.NonignorableResponseModel
    design = DESIGN.assign(skipped=FRAME["daily"].isna())
    remedy = fitting("told ~ x + skipped", model, design, response="~ skipped")
    advice = "add 'is.na(daily)' as a column"
    follow(fitting("told ~ x", model, response="~ is.na(daily)"), advice, remedy)
    follow(fitting("told ~ is.na(daily)", model, response="~ x"), advice, remedy)


@pytest.mark.parametrize(
    ("condition", "advice", "remedy"),
    [
        ("age", "such as 'x == 1'", "age == 20"),
        ("trunc2(x) > 0", "Write @trunc2() for a function of yours", "@trunc2(x) > 0"),
        ("income is None", "Write ==, or .isna()", "income.isna()"),
        ("level < 'mid'", "List those that are wanted with 'in'", "level in ['low']"),
        ("group != 1", "values of the column's type", "group != 'a'"),
    ],
)
def test_a_condition(condition, advice, remedy):
    def subset(text, trunc2=np.trunc):
        return DESIGN.subset(text)

    follow(lambda: subset(condition), advice, lambda: subset(remedy))


def test_a_condition_on_a_streamed_population(tmp_path):
    pytest.importorskip("pyarrow")
    POPULATION[["x", "age"]].to_parquet(tmp_path / "frame.parquet")

    def among(condition):
        population = sv.Population(tmp_path / "frame.parquet").subset(condition)
        return total_of("x", population, DESIGN.subset(condition))()

    follow(lambda: among("age > age.mean()"), "Use fixed constants", lambda: among("age > 49"))
