"""The advice given by the results of models: whole, pooled and without their data."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm

import surveymodels as sv
from surveymodels.errors import ConvergenceWarning
from tests.advice.fits import (
    DATA,
    DESIGN,
    KINDS,
    NEW,
    POPULATION,
    design,
    despite,
    fit,
    fitted,
    glm,
    model,
    restricted,
)
from tests.advice.following import cases, follow, messages_of

pytestmark = pytest.mark.slow

MATRIX = np.array([[1.0, 0, 0, 0.5]])
COMPARE = "Use lr_test() or wald_test()"


def linear():
    return fitted("linear")


def logistic():
    return fitted("logistic")


def rates():
    return fit("poisson", exposure="positive")


def tweedie(formula, power, **options):
    return glm(formula, family=sm.families.Tweedie(var_power=power, **options))


def compare_tweedies(outcome, power, **options):
    large = tweedie(f"{outcome} ~ x + z", power, **options)
    return large.lr_test(tweedie(f"{outcome} ~ x", power, **options)), large.wald_test("z = 0")


def total_of(function, results=None):
    return (results or linear()).prediction_total(population=POPULATION, of=function)


def above_the_median():
    median = sv.quantile(DESIGN, "y", 0.5).estimate.item()
    return total_of(lambda y: y > median)


@cases(
    (
        "takes no scale. Leave it out",
        lambda: linear().cov_params(scale=2),
        lambda: linear().cov_params(),
    ),
    (
        "Write yname='income'",
        lambda: linear().summary("income"),
        lambda: linear().summary(yname="income"),
    ),
    (
        "Use kind='cs'",
        lambda: linear().pseudo_rsquared("mcf"),
        lambda: linear().pseudo_rsquared("cs"),
    ),
    (
        "Use kind='cs'",
        lambda: fitted("normal").pseudo_rsquared("mcf"),
        lambda: fitted("normal").pseudo_rsquared("cs"),
    ),
    (
        "an intercept and covariates",
        lambda: glm("y ~ 0 + x").pseudo_rsquared(),
        lambda: linear().pseudo_rsquared(),
    ),
    (
        "groups=2 must be at least 3",
        lambda: logistic().gof(groups=2),
        lambda: logistic().gof(groups=3),
    ),
    (
        "check_areas() for an area effect",
        lambda: fitted("areas").gof(),
        lambda: fitted("areas").check_areas(),
    ),
    # Likelihoods that do not exist
    (COMPARE, lambda: fitted("quasi").aic, lambda: fitted("quasi").lr_test(restricted("quasi"))),
    (COMPARE, lambda: tweedie("positive ~ x", 2.5).llf, lambda: compare_tweedies("positive", 2.5)),
    (
        "Use resid_pearson for residuals",
        lambda: tweedie("visits ~ x", 2).deviance,
        lambda: tweedie("visits ~ x", 2).resid_pearson,
        lambda: compare_tweedies("visits", 2),
    ),
    (
        "a power under 2 and eql=False",
        lambda: tweedie("visits ~ x", 1.5, eql=True).llf,
        lambda: tweedie("visits ~ x", 1.5).llf,
        lambda: compare_tweedies("visits", 1.5, eql=True),
    ),
    (
        "Use the Poisson family, or lr_test()",
        lambda: tweedie("visits ~ x", 1).aic,
        lambda: fitted("poisson").aic,
        lambda: compare_tweedies("visits", 1),
    ),
    (
        "Use wald_test()",
        lambda: fitted("equation").lr_test(restricted("equation")),
        lambda: fitted("equation").wald_test("x = 0"),
    ),
    # Predictions
    (
        "Fill them in",
        lambda: linear().get_prediction(NEW.assign(x=np.nan)),
        lambda: linear().get_prediction(NEW),
    ),
    (
        "without the keyword 'offset'. Leave it out",
        lambda: linear().predict(NEW, offset=1),
        lambda: linear().predict(NEW),
    ),
    (
        "give exposure=, or the column 'positive'",
        lambda: rates().predict(NEW[["x", "g"]]),
        lambda: rates().predict(NEW[["x", "g"]], exposure=2),
        lambda: rates().predict(NEW),
    ),
    (
        "or the 4 model-matrix columns.",
        lambda: linear().predict([1, 2]),
        lambda: linear().predict(MATRIX),
    ),
    (
        "the 4 model-matrix columns and exposure=",
        lambda: rates().predict(MATRIX),
        lambda: rates().predict(MATRIX, exposure=2),
    ),
    (
        "without transform=False",
        lambda: linear().predict(NEW[["x", "g"]], transform=False),
        lambda: linear().predict(NEW[["x", "g"]]),
    ),
    (
        "Use which='mean'",
        lambda: fitted("table").predict(which="linear"),
        lambda: fitted("table").predict(which="mean"),
    ),
    (
        "Use which='mean'",
        lambda: fitted("equation").predict(which="linear"),
        lambda: fitted("equation").predict(which="mean"),
    ),
    (
        "exog must have the 4 columns",
        lambda: linear().model.predict(linear().params, [1]),
        lambda: linear().model.predict(linear().params, MATRIX),
    ),
    # Totals of a function
    (
        "needs a SurveyGLM with the Gaussian family",
        lambda: total_of(np.exp, fitted("wrapped")),
        lambda: total_of(np.exp),
    ),
    (
        "with no var_weights",
        lambda: total_of(np.exp, glm(var_weights="positive")),
        lambda: total_of(np.exp),
    ),
    ("return one number for each", lambda: total_of(np.mean), lambda: total_of(np.exp)),
    (
        "Model a logarithm instead",
        lambda: total_of(np.sqrt, glm("positive ~ x")),
        lambda: total_of(lambda y: np.exp(y / 2), glm("np.log(positive) ~ x")),
        lambda: total_of(lambda y: np.sqrt(y.clip(0)), glm("positive ~ x")),
    ),
    (
        "sv.quantile(design, y, 0.5).estimate.item()",
        lambda: total_of(lambda y: y > np.median(y)),
        above_the_median,
    ),
    (
        "Check the covariates for outliers",
        lambda: linear().prediction_total(
            population=POPULATION.assign(x=POPULATION.x.mask(POPULATION.index == 900, 1e6)),
            of=np.abs,
        ),
        lambda: total_of(np.abs),
    ),
)
def test_one_fit(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


@pytest.mark.parametrize(
    ("kind", "pooled"), [("logistic", True), ("ordered", False), ("areas", False)]
)
def test_margins(kind, pooled):
    res = sv.pool([fitted(kind)] * 2) if pooled else fitted(kind)
    margins = res.predictive_margins
    follow(lambda: margins("x"), "values=[...]", lambda: margins("x", values=[0, 1]))
    follow(
        lambda: margins(["g", "x"]),
        "values={'x': [...]}",
        lambda: margins(["g", "x"], values={"x": [0, 1]}),
    )
    follow(
        lambda: margins(["g", "x"], [0, 1]),
        "values as a dict",
        lambda: margins(["g", "x"], {"x": [0, 1]}),
    )
    follow(
        lambda: margins(at={"x": [0, 1]}),
        "predictive_margins(variable, values)",
        lambda: margins("x", [0, 1]),
    )
    follow(
        lambda: res.get_margeff(at="all"), "use get_prediction()", lambda: res.get_prediction(NEW)
    )


def test_margins_that_a_model_lacks():
    areas = fitted("areas")
    follow(
        lambda: areas.get_margeff(at="mean"),
        "Use at='overall'",
        lambda: areas.get_margeff(at="overall"),
    )
    follow(
        lambda: areas.get_margeff(method="eyex"),
        "Use 'dydx'",
        lambda: areas.get_margeff(method="dydx"),
    )
    steps = glm("y ~ x + I(z > 0)")
    follow(
        steps.get_margeff,
        "List the other variables",
        lambda: steps.get_margeff(["x"]),
        lambda: steps.predictive_margins("z", [-1, 1]),
    )


def test_levels_are_compared_by_a_contrast_of_margins():
    res = linear()
    with pytest.raises(NotImplementedError, match=r"predictive_margins\(variable\).contrast"):
        res.t_test_pairwise("g")
    difference = res.predictive_margins("g").contrast({"b": 1, "a": -1})
    np.testing.assert_allclose(difference.estimate, res.params["g[T.b]"])


@pytest.mark.parametrize("kind", ["linear", "ordered", "cox", "table", "normal", "wrapped"])
def test_likelihood_ratio_tests(kind):
    large = fitted(kind)
    small = restricted(kind)

    def compare():
        return large.lr_test(small)

    for wrong in (3, "x = 0", small.model, sv.pool([small] * 2)):
        follow(lambda wrong=wrong: large.lr_test(wrong), "results of one fit()", compare)
    follow(lambda: small.lr_test(large), "Call lr_test on the larger fit", compare)
    follow(
        lambda: large.lr_test(fit(kind, small.model.formula, weighted=False)),
        "one design and one weighted=",
        compare,
    )


def test_fits_on_different_rows():
    gaps = design(z=DATA.z.mask(DATA.index < 5))
    large = glm("y ~ x + z", gaps, missing="drop")
    complete = gaps.subset(gaps.data.z.notna())
    follow(
        lambda: large.lr_test(glm("y ~ x", gaps)),
        "Fit both on the subset of the design",
        lambda: glm("y ~ x + z", complete).lr_test(glm("y ~ x", complete)),
    )


def test_tables_with_different_structural_zeros():
    data = DESIGN.subset("not (g == 'a' and died == 0)")
    zeros = [{"g": "a", "died": 0}]

    def table(formula, zeros):
        return sv.LogLinearIPF.from_formula(formula, data, structural_zeros=zeros).fit()

    large = table("~ g * yes + died", zeros)
    follow(
        lambda: large.lr_test(table("~ g + yes + died", None)),
        "Give both the same",
        lambda: large.lr_test(table("~ g + yes + died", zeros)),
    )


def test_a_table_that_fits_poorly():
    poor = fit("table", "~ three + band", given="band")
    full = fit("table", "~ three * band", given="band")
    assert "Add terms, or use direct_total" in str(poor.hybrid_total("band"))
    assert "Add terms" not in str(full.hybrid_total("band"))
    totals = poor.direct_total("band")
    np.testing.assert_allclose(full.hybrid_total("band").estimate, totals.estimate)


def test_the_test_of_the_weights():
    stopped = despite(ConvergenceWarning, lambda: model("logistic").fit(maxiter=1))()
    follow(stopped.weights_test, "Raise maxiter=", logistic().weights_test)
    few = design(psu=DATA.psu % 4)
    follow(glm(data=few).weights_test, "Test a smaller model", glm("y ~ x", few).weights_test)


@pytest.mark.parametrize(
    ("kind", "psus", "asked", "advised"),
    [("logistic", 6, 10, 5), ("multinomial", 10, 10, 4), ("logistic", 60, 300, 10)],
)
def test_the_number_of_groups_that_is_advised_can_be_tested(kind, psus, asked, advised):
    res = fit(kind, data=design(psu=DATA.psu % psus))
    follow(
        lambda: res.gof(groups=asked), f"Choose groups={advised}.", lambda: res.gof(groups=advised)
    )


def test_no_number_of_groups_is_advised_if_none_works():
    res = fit("logistic", "yes ~ 1")
    follow(res.gof, "Test further terms with wald_test()", lambda: logistic().wald_test("x = 0"))


def test_replicates_that_do_not_converge():
    # Without the first PSU the mean is negative, and has no square root.
    class SquareRoot(sv.SurveyEstimatingModel):
        def score_obs(self, params):
            return (self.endog - params[0] ** 2)[:, None]

    data = design(y=np.where(DATA.psu == 0, 100, -1.0), psu=DATA.psu % 6).to_replicates("jk1")
    built = SquareRoot.from_formula("y ~ 1", data)
    res = despite(sv.errors.SurveyWarning, lambda: built.fit([1.0]))()
    cov = follow(lambda: built.fit([1.0]), "use linearized_cov()", res.linearized_cov)
    assert np.isfinite(cov.to_numpy()).all()


def test_pooling():
    first = glm("y ~ x + z", subset="psu > 0")
    swapped = sv.pool([glm("y ~ x + z"), glm("y ~ z + x")])
    follow(lambda: swapped.predict([1, 0, 0]), "Pass a DataFrame", lambda: swapped.predict(NEW))
    gaps = [glm(data=design(x=DATA.x.mask(DATA.index == row)), missing="drop") for row in (0, 1)]
    pooled = sv.pool(gaps)
    follow(pooled.predict, "as in predict(data)", lambda: pooled.predict(DATA))
    means = [sv.mean(design(y=DATA.y + shift), "y") for shift in (0, 1)]
    follow(
        lambda: sv.pool([sv.mean(DESIGN, "y").remove_data()] * 2),
        "Pool the estimates first",
        lambda: sv.pool(means).remove_data(),
    )
    follow(lambda: sv.pool([first.model] * 2), "or fitted results", lambda: sv.pool([first] * 2))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "likelihood"])
def test_without_the_data(kind):
    whole = fitted(kind)
    kept = copy.copy(whole).remove_data()
    predictions = follow(kept.predict, "Pass the rows to predict()", lambda: kept.predict(NEW))
    np.testing.assert_allclose(predictions, whole.predict(NEW))
    follow(kept.get_influence, "before removing the data", whole.get_influence)
    follow(lambda: kept.model.endog, "Build the model from the data", lambda: model(kind).endog)
    follow(
        whole.get_prediction().remove_data,
        "Pass the rows to predict",
        lambda: whole.get_prediction(NEW).remove_data(),
        lambda: kept.get_prediction(NEW),
    )


def test_the_removal_of_the_data_is_not_blamed_for_what_a_fit_never_had():
    kept = fit("quasi").remove_data()
    for name in ("aic", "rsquared"):
        assert "with or without its data" in messages_of(lambda name=name: getattr(kept, name))[0]
    follow(
        lambda: kept.predict(NEW, which="var"),
        "Use 'mean', 'linear'",
        lambda: kept.predict(NEW, which="linear"),
    )


@pytest.mark.parametrize("weighting", ["replicates", "calibrated", "two phases"])
def test_advice_about_the_design_holds_for_its_other_kinds(weighting):
    lone = design(g=DATA.g.mask(DATA.psu == 0, "d"), kept=DATA.index % 3 > 0)
    if weighting == "replicates":
        data = lone.to_replicates("jk1")
    elif weighting == "calibrated":
        data = sv.calibrate(lone, "~ z", POPULATION)
    else:
        data = sv.two_phase(lone, "kept")
    follow(
        lambda: sv.rank_test(data, "y", "g"),
        "with .subset()",
        lambda: sv.rank_test(data.subset("g != 'd'"), "y", "g"),
    )
    merged = data.assign(g=DATA.g)
    res = follow(lambda: glm(data=data), "Merge the levels", lambda: glm(data=merged))
    if "to_replicates" in messages_of(lambda: res.bootstrap)[0]:
        glm(data=merged.to_replicates("bootstrap", replicates=10, rng=0))


def test_a_link_that_holds_rows():
    class Scaled(sm.families.links.Identity):
        def __init__(self, outcomes):
            super().__init__()
            self.outcomes = outcomes

        def __call__(self, mean):
            return mean / np.mean(self.outcomes)

        def inverse(self, eta):
            return eta * np.mean(self.outcomes)

        def deriv(self, mean):
            return np.full_like(mean, 1 / np.mean(self.outcomes))

        def inverse_deriv(self, eta):
            return np.full_like(eta, np.mean(self.outcomes))

    def kept(outcomes):
        return glm(family=sm.families.Gaussian(Scaled(outcomes))).remove_data()

    follow(
        lambda: kept(DATA.y.to_numpy()), "Give it fixed constants", lambda: kept(2.0).predict(NEW)
    )


def test_pooled_fits_have_no_likelihood():
    pooled = sv.pool([linear(), glm(data=design(y=DATA.y + DATA.z))])
    follow(lambda: pooled.llf, "Use wald_test()", lambda: pooled.wald_test("x = 0"))
