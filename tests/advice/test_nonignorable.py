"""The advice of models for nonignorable nonresponse."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.fits import DATA, DESIGN, POPULATION, N, design, despite, fit, fitted, model
from tests.advice.following import cases, follow

pytestmark = pytest.mark.slow

GRID = [0.5]
ANSWERED = DATA.answer.notna()
WORDS = DATA.answer.map({0: "low", 1: "mid", 2: "high"})
SCORES = {"low": 0, "mid": 1, "high": 2}
MONEY = design(money=np.exp(DATA.income))
NOISE = np.random.default_rng(1).normal(size=N)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def classes(formula=None, data=DESIGN, **keywords):
    return model("nonignorable", data, formula, **keywords)


def normal(formula=None, data=DESIGN, **keywords):
    return model("normal", data, formula, **keywords)


def logarithm():
    return normal("np.log(money) ~ z", MONEY, response="~ np.log(money)").fit(starts=1)


def cut(column):
    """Return a model of a continuous outcome cut into classes."""
    return classes("answer ~ band", design(answer=pd.qcut(column, 2)))


def named_y(column, **keywords):
    return sv.NonignorableResponseModel.from_formula(
        "y ~ band + z", design(y=column, z=DATA.x), **keywords
    )


def known(effect):
    return normal(response="~ x", outcome_effects=effect).fit(starts=1)


@cases(
    (
        "response='~ C(y) + z'",
        lambda: named_y(DATA.answer),
        lambda: named_y(DATA.answer.clip(upper=1), response="~ C(y) + z").fit(starts=1),
    ),
    (
        "response='~ y + z'",
        lambda: named_y(DATA.income, outcome="normal"),
        lambda: named_y(DATA.income, outcome="normal", response="~ y + z").fit(starts=1),
    ),
    (
        "pass outcome='normal'",
        lambda: normal(outcome="multinomial"),
        lambda: normal().fit(starts=1),
    ),
    (
        "Compute its classes first",
        lambda: classes("I(answer > 0) ~ band"),
        lambda: classes().fit(starts=1),
    ),
    (
        "its logarithm, pass outcome='normal'",
        lambda: classes("np.log(money) ~ z", MONEY),
        logarithm,
    ),
    (
        "use outcome='multinomial' or 'ordered'",
        lambda: classes("C(answer) ~ band", outcome="normal"),
        lambda: classes("C(answer) ~ band").fit(starts=1),
        lambda: classes("C(answer) ~ band", outcome="ordered").fit(starts=1),
    ),
    (
        "so it cannot be normal",
        lambda: classes(data=design(answer=DATA.answer.clip(upper=1)), outcome="normal"),
        lambda: classes(data=design(answer=DATA.answer.clip(upper=1))).fit(starts=1),
    ),
    (
        "Compute it as one column",
        lambda: normal("I(income + x) ~ z"),
        lambda: normal("income ~ z + x", design(income=DATA.income + DATA.x)).fit(starts=1),
    ),
    (
        "Compute it as a column first",
        lambda: normal("I(2 * income) ~ z"),
        lambda: normal(data=design(income=2 * DATA.income)).fit(starts=1),
    ),
    (
        "Take it out",
        lambda: normal("income ~ z + income"),
        lambda: normal("income ~ z").fit(starts=1),
    ),
    (
        "Take out any that is computed from it",
        lambda: normal("income ~ z + twice", design(twice=2 * DATA.income.fillna(0))),
        lambda: normal("income ~ z").fit(starts=1),
    ),
    ("Check how it was read", lambda: normal(data=design(income=np.nan)), normal),
    (
        "as it stands left of the ~",
        lambda: normal("np.log(money) ~ z", MONEY, response="~ money"),
        logarithm,
    ),
    (
        "what is known without a response",
        lambda: classes(data=design(g=DATA.g.where(ANSWERED))),
        lambda: classes("answer ~ band").fit(starts=1),
    ),
    (
        "fit SurveyMNLogit or SurveyGLM",
        lambda: classes(subset=ANSWERED),
        lambda: fit("multinomial", "answer ~ band", subset=ANSWERED),
        lambda: classes().fit(starts=1),
    ),
    ("one finite number", lambda: known({1: 2}), lambda: known(1)),
    (
        "a dict of finite numbers by class",
        lambda: classes(outcome_effects=1),
        lambda: classes(response="~ g", outcome_effects={1: 0.5}).fit(starts=1),
    ),
    (
        "Try effects up to about 2 either way",
        lambda: known(100),
        lambda: known(2),
        lambda: known(-2),
    ),
    (
        "a dict of finite",
        lambda: classes(outcome_effects=[0, 1, 2]),
        lambda: classes(response="~ g", outcome_effects={1: 1, 2: 2}),
    ),
    ("must be at least 1", lambda: classes().fit(starts=0), lambda: classes().fit(starts=1)),
    # Identification
    (
        "Add a predictor of the outcome",
        lambda: classes("answer ~ 1").fit(starts=1),
        lambda: classes("answer ~ band").fit(starts=1),
        lambda: classes("answer ~ 1").sensitivity(GRID),
    ),
    (
        "give the outcome fewer terms",
        lambda: classes("answer ~ high", design(high=DATA.z > 0), response="~ C(answer)").fit(
            starts=1
        ),
        lambda: classes("answer ~ high", design(high=DATA.z > 0)).fit(starts=1),
        lambda: classes(
            "answer ~ high", design(high=DATA.z > 0), response="~ C(answer)"
        ).sensitivity(GRID),
    ),
    (
        "Find a better predictor",
        lambda: normal("income ~ noise", design(noise=NOISE)).fit(starts=1),
        lambda: normal("income ~ noise", design(noise=NOISE)).sensitivity(GRID),
        lambda: normal().fit(starts=1),
    ),
    (
        "Check whether the outcome was cut off",
        lambda: normal(data=design(income=DATA.income.where(DATA.income < 1))).fit(starts=1),
        lambda: normal(data=design(income=DATA.income.where(DATA.income < 1))).sensitivity(GRID),
    ),
    (
        "model units with none apart",
        lambda: normal(data=design(income=DATA.income.mask(DATA.index == 0, -9))).fit(starts=1),
        lambda: normal(subset=DATA.index > 0).fit(starts=1),
    ),
    (
        "Transform the outcome, or cut it",
        lambda: normal("money ~ z", MONEY, response="~ money").fit(starts=1),
        logarithm,
        lambda: cut(np.exp(DATA.income)).fit(starts=1),
    ),
)
def test_building(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def in_words():
    return classes(data=design(answer=WORDS), response="~ C(answer)")


def few_psus():
    return classes("answer ~ band", design(psu=DATA.psu % 6))


def leaking(**keywords):
    """Return a model of data in which response depends on the instrument."""
    data = design(
        answer=DATA.three.where((DATA.x > 0.3) | (DATA.yes == 0) & (DATA.z2 > -2)),
        high=DATA.x > 0.3,
    )
    return classes("answer ~ band + high", data, **keywords)


@cases(
    (
        "Leave scores= out",
        lambda: normal().sensitivity(GRID, scores={}),
        lambda: normal().sensitivity(GRID),
    ),
    (
        "Give scores=, or make it a pd.Categorical",
        lambda: in_words().sensitivity(GRID),
        lambda: in_words().sensitivity(GRID, scores=SCORES),
        lambda: classes(
            data=design(answer=pd.Categorical(WORDS, list(SCORES))), response="~ C(answer)"
        ).sensitivity(GRID),
    ),
    (
        "such as [-1, 0, 1]",
        lambda: classes().sensitivity([]),
        lambda: classes().sensitivity([-1, 0, 1]),
    ),
    (
        "one total for each class",
        lambda: (
            classes()
            .sensitivity(GRID, total=lambda res: res.imputed_total("yes"))
            .plot(classes("answer ~ band").bounds())
        ),
        lambda: classes().sensitivity(GRID).plot(classes("answer ~ band").bounds()),
    ),
    (
        "Use sensitivity(), or cut the outcome",
        lambda: normal().bounds(),
        lambda: normal().sensitivity(GRID),
        lambda: cut(DATA.income).bounds(),
    ),
    (
        "neither the outcome nor in the response model",
        lambda: classes().bounds(instruments="answer"),
        lambda: classes().bounds(instruments="band"),
    ),
    (
        "Find a better instrument",
        lambda: classes().bounds(instruments="g"),
        lambda: classes().bounds(instruments="band"),
    ),
    (
        "Group any that is continuous",
        lambda: classes("answer ~ band", response="~ answer + x").bounds(),
        lambda: classes("answer ~ band", design(x=DATA.x > 0), response="~ answer + x").bounds(),
    ),
    (
        "Give instruments= with fewer levels",
        lambda: few_psus().bounds(),
        lambda: classes("answer ~ band", design(psu=DATA.psu % 6, high=DATA.z > 0)).bounds(
            instruments="high"
        ),
    ),
    (
        "add to the response model",
        lambda: leaking().bounds(),
        lambda: leaking(response="~ answer + high").bounds(),
    ),
)
def test_sensitivity_and_bounds(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def of_classes():
    return fitted("nonignorable")


def of_normal():
    return fitted("normal")


def with_column(**columns):
    return classes(data=design(**columns)).fit(starts=1)


ASKED = DATA.yes.where(ANSWERED)  # a domain that nonrespondents do not give


@cases(
    (
        "call gof(groups=10)",
        lambda: classes("answer ~ z").fit(starts=1).gof(),
        lambda: classes("answer ~ z").fit(starts=1).gof(groups=10),
        lambda: of_classes().gof(),
    ),
    (
        "call gof(groups=3)",
        lambda: classes("answer ~ z", design(psu=DATA.psu % 10)).fit(starts=1).gof(),
        lambda: classes("answer ~ z", design(psu=DATA.psu % 10)).fit(starts=1).gof(groups=3),
    ),
    (
        "Give one or the other",
        lambda: of_classes().gof(groups=5, min_expected=5),
        lambda: of_classes().gof(groups=5),
        lambda: of_classes().gof(min_expected=5),
    ),
    ("Call gof() alone", lambda: of_normal().gof(groups=5), lambda: of_normal().gof()),
    (
        "impute() gives its distribution",
        lambda: of_normal().posterior_probabilities(),
        lambda: of_normal().impute(),
    ),
    (
        "Give it a value",
        lambda: known(1).response_probabilities(DATA),
        lambda: known(1).response_probabilities(DATA.fillna(0)),
    ),
    (
        "Rename it before fitting",
        lambda: with_column(units=1).impute(),
        lambda: with_column(my_units=1).impute(),
    ),
    (
        "use original_scale()",
        lambda: logarithm().prediction_total(population=POPULATION, of=np.exp),
        lambda: logarithm().original_scale().prediction_total(population=POPULATION),
        lambda: cut(DATA.income).fit(starts=1).imputed_total(),
    ),
    (
        "Leave base= out",
        lambda: logarithm().original_scale(10),
        lambda: logarithm().original_scale(),
    ),
    ("such as 10", lambda: of_normal().original_scale(0), lambda: of_normal().original_scale(10)),
    (
        "Give that too",
        lambda: of_classes().imputed_total(population=POPULATION),
        lambda: of_classes().imputed_total(poststrata="g", population=POPULATION),
    ),
    (
        "Use response_weighted_total()",
        lambda: with_column(asked=ASKED).imputed_total("asked"),
        lambda: with_column(asked=ASKED).response_weighted_total("asked"),
    ),
    (
        "every respondent. Fill it in",
        lambda: with_column(asked=DATA.yes.mask(ANSWERED)).imputed_total("asked"),
        lambda: of_classes().imputed_total("yes"),
    ),
    (
        "merge those poststrata",
        lambda: with_column(asked=DATA.yes.mask(DATA.g == "a")).imputed_total(
            "asked", poststrata="g", population=POPULATION
        ),
        lambda: of_classes().imputed_total("yes", poststrata="g", population=POPULATION),
    ),
    # Plots
    (
        "Give x=",
        lambda: classes("answer ~ 1", response="~ 1").fit(starts=1).plot_cumulative_logits(),
        lambda: classes("answer ~ 1", response="~ 1").fit(starts=1).plot_cumulative_logits(x="z"),
    ),
    (
        "give another x=",
        lambda: with_column(name=(DATA.index % 99).astype(str)).plot_response_logits("name"),
        lambda: of_classes().plot_response_logits("g"),
    ),
    (
        "Use a covariate",
        lambda: of_classes().plot_response_logits("answer"),
        lambda: of_classes().plot_response_logits("band"),
    ),
    (
        "draw by another column",
        lambda: of_classes().plot_response_logits("income"),
        lambda: of_classes().plot_response_logits("x"),
    ),
    (
        "fewer columns in by=",
        lambda: of_classes().plot_response_logits(by=["g", "area"]),
        lambda: of_classes().plot_response_logits(by="g"),
    ),
)
def test_results(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_the_note_on_a_total_of_logarithms():
    res = logarithm()
    assert "use original_scale()" in str(res.imputed_total())
    assert "use original_scale()" not in str(res.original_scale().imputed_total())


def test_the_note_on_a_prediction_total_from_a_large_sample():
    res = classes(data=sv.SurveyDesign(DATA.assign(w=1.01), weights="w")).fit(starts=1)
    assert "Use greg_total or imputed_total" in str(res.prediction_total(population=DATA))
    truth = DATA.three.value_counts().sort_index()
    for totals in (res.greg_total(population=DATA), res.imputed_total()):
        assert "biased" not in str(totals)
        assert (np.abs(totals.estimate.to_numpy() - truth) < 3 * totals.se.to_numpy()).all()


def test_starts_that_disagree():
    rng = np.random.RandomState(2)  # the covariate is noise, and there is a maximum on each side
    data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.randint(0, 2, 300)})
    data["y"] = data["y"].where(rng.rand(300) < 0.6)
    built = classes("y ~ x", data, response="~ y")
    more_starts = despite(sv.errors.SurveyWarning, lambda: built.fit(starts=6))
    follow(built.fit, "Try more starts=", more_starts, lambda: built.sensitivity(GRID))
