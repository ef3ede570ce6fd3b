"""The advice given while a model is built and fitted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.truncated_model import TruncatedLFPoisson

import surveymodels as sv
from surveymodels.errors import BoundaryWarning
from tests.advice.fits import (
    BINOMIAL,
    DATA,
    DESIGN,
    POISSON,
    N,
    OwnLikelihood,
    design,
    despite,
    fit,
    fitted,
    glm,
    model,
    quasi_poisson,
)
from tests.advice.following import cases, follow, messages_of

pytestmark = pytest.mark.slow

FAMILIES = sm.families
LOG_LINK = FAMILIES.Gaussian(FAMILIES.links.Log())
X = sm.add_constant(DATA[["x"]])
WORDS = DATA.three.map({0: "low", 1: "mid", 2: "high"})
IN_ORDER = pd.Categorical(WORDS, ["low", "mid", "high"])
GAPS = design(x=DATA.x.mask(DATA.index < 5))
COUNTS = np.column_stack([DATA.visits, DATA.three + 1])


def edited(family, **attributes):
    vars(family).update(attributes)
    return family


class Reweighted(FAMILIES.Poisson):
    def weights(self, mu):
        return np.sqrt(mu)


@cases(
    ("leave out weights", lambda: glm(weights="w"), glm, lambda: glm(data=DATA, weights="w")),
    (
        "subset must be a condition",
        lambda: glm(subset=[0, 0, 1]),
        lambda: glm(subset=DATA.x > 0),
        lambda: glm(subset=range(99)),
    ),
    (
        "pass missing='drop'",
        lambda: glm(data=GAPS, missing="raise"),
        lambda: glm(data=GAPS, missing="drop"),
        lambda: glm(missing="raise"),
    ),
    ("Check how the columns were read", lambda: glm(data=design(x=np.nan)), glm),
    ("Write '~ 1'", lambda: glm("y ~ 0"), lambda: glm("y ~ 1")),
    (
        "Write '~ 1'",
        lambda: fit("multinomial", "three ~ 0"),
        lambda: fit("multinomial", "three ~ 1"),
    ),
    (
        "Group 'y' into classes",
        lambda: fit("ordered", "y ~ x"),
        glm,
        lambda: fit("ordered", "y ~ x", design(y=pd.qcut(DATA.y, 3))),
    ),
    (
        "Check the subset and the column",
        lambda: fit("multinomial", subset="three == 1"),
        lambda: fit("multinomial", subset="three > 0"),
    ),
    (
        "write C(y, levels=[...])",
        lambda: fit("ordered", "C(three, Sum) ~ x"),
        lambda: fit("ordered", "C(three, levels=[2, 1, 0]) ~ x"),
    ),
    (
        "Make it a pd.Categorical",
        lambda: fit("ordered", data=design(three=WORDS)),
        lambda: fit("ordered", data=design(three=IN_ORDER)),
    ),
    (
        "Choose another with reference=",
        lambda: fit("multinomial", class_formulas={0: "~ z"}),
        lambda: fit("multinomial", class_formulas={0: "~ z"}, reference=1),
    ),
    ("such as 1e-8", lambda: model("logistic").fit(tol=5), lambda: model("logistic").fit(tol=1e-8)),
    ("Drop a term", lambda: glm("y ~ x + I(2 * x)"), lambda: glm("y ~ x")),
    (
        "center() a variable",
        lambda: glm("y ~ t + I(t**2) + I(t**3)", design(t=DATA.x + 1e5)),
        lambda: glm("y ~ center(t) + I(center(t)**2) + I(center(t)**3)", design(t=DATA.x + 1e5)),
    ),
    (
        "Write I(a + b) for a sum",
        lambda: glm("y + z ~ x"),
        lambda: glm("I(y + z) ~ x"),
        lambda: fit("logistic", "cbind(visits, three + 1) ~ x"),
    ),
    # Families
    (
        "Recode it to 0 and 1.",
        lambda: sv.SurveyGLM(DATA.yes + 1, X, BINOMIAL),
        lambda: sv.SurveyGLM(DATA.yes, X, BINOMIAL).fit(),
    ),
    (
        "Use SurveyMNLogit or SurveyOrdered",
        lambda: fit("logistic", "C(three) ~ x"),
        lambda: fit("multinomial", "C(three) ~ x"),
        lambda: fit("ordered", "C(three) ~ x"),
        lambda: fit("logistic", "I(three > 0) ~ x"),
    ),
    (
        "write C(yes)",
        lambda: fit("logistic", data=design(yes=DATA.yes + 1)),
        lambda: fit("logistic", "C(yes) ~ x", design(yes=DATA.yes + 1)),
    ),
    ("Check the subset", lambda: fit("logistic", subset="yes == 1"), lambda: fit("logistic")),
    (
        "With another link, use offset=",
        lambda: glm(exposure="positive"),
        lambda: glm(offset="positive"),
        lambda: fit("poisson", exposure="positive"),
    ),
    ("Give positive values", lambda: glm(var_weights="x"), lambda: glm(var_weights="positive")),
    (
        "var_weights must be left out",
        lambda: sv.SurveyGLM(COUNTS, X, BINOMIAL, var_weights=DATA.w),
        lambda: sv.SurveyGLM(COUNTS, X, BINOMIAL).fit(),
    ),
    (
        "as in NegativeBinomial(alpha=2)",
        lambda: fit("poisson", family=edited(FAMILIES.NegativeBinomial(alpha=1), alpha=2)),
        lambda: fit("poisson", family=FAMILIES.NegativeBinomial(alpha=2)),
    ),
    (
        "Put the change in family.link or family.variance",
        lambda: fit("poisson", family=Reweighted()),
        lambda: fit("quasi"),
    ),
    (
        "any family and link suit the outcome",
        lambda: glm("I(-positive) ~ x", family=LOG_LINK),
        lambda: glm("positive ~ x", family=LOG_LINK),
    ),
    ("Check for extreme values", lambda: fit("cox", "time ~ I(1e200 * x)"), lambda: fitted("cox")),
    # Area effects
    (
        "For classes, use SurveyMNLogit",
        lambda: glm("C(three) ~ x + (1 | area)"),
        lambda: model("multinomial", formula="C(three) ~ x + (1 | area)"),
    ),
    (
        "An area effect needs a Gaussian family",
        lambda: glm("positive ~ x + (1 | area)", family=FAMILIES.Gamma(FAMILIES.links.Log())),
        lambda: glm("yes ~ x + (1 | area)", family=FAMILIES.Binomial(FAMILIES.links.CLogLog())),
        lambda: fit("multinomial", "yes ~ x + (1 | area)"),
    ),
    (
        "Keep the family's own variance",
        lambda: glm("yes ~ x + (1 | area)", family=quasi_poisson()),
        lambda: glm("yes ~ x + (1 | area)", family=POISSON),
        lambda: glm("yes ~ x + C(area)", family=quasi_poisson()),
    ),
)
def test_building(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


@pytest.mark.parametrize("kind", ["linear", "ordered", "cox", "instruments", "table", "normal"])
def test_a_keyword_that_only_a_base_class_takes_is_not_offered(kind):
    (message,) = messages_of(lambda: model(kind, extra_param_names=["scale"]))
    assert "extra_params_names" not in message


def test_c_is_advised_only_for_an_outcome_with_two_values():
    follow(
        lambda: fit("logistic", "three ~ x"),
        "Recode it to 0 and 1, or use SurveyMNLogit",
        lambda: fitted("logistic"),
        lambda: fitted("multinomial"),
    )
    spaced = design(**{"a b": DATA.yes + 1})
    follow(
        lambda: fit("logistic", "`a b` ~ x", spaced),
        "write C(Q('a b'))",
        lambda: fit("logistic", "C(Q('a b')) ~ x", spaced),
    )


@pytest.mark.parametrize("kind", ["cox", "instruments", "normal", "wrapped", "equation"])
def test_an_area_as_a_fixed_term(kind):
    formula = fitted(kind).model.formula
    follow(
        lambda: fit(kind, f"{formula} + (1 | area)"),
        "make the area a fixed term",
        lambda: fit(kind, f"{formula} + C(area)"),
    )


@pytest.mark.parametrize(
    "kind", ["logistic", "ordered", "cox", "nonignorable", "normal", "ordered areas"]
)
def test_a_fit_that_stops_early(kind):
    built = model(kind)
    start = fitted(kind).params
    res = follow(
        lambda: built.fit(maxiter=1),
        "Raise maxiter=, pass start_params=",
        lambda: built.fit(start_params=start),
        lambda: built.fit(maxiter=200),
    )
    np.testing.assert_allclose(res.params, start, atol=1e-5)


@pytest.mark.parametrize(("kind", "outcome"), [("logistic", "yes"), ("cox", "died")])
def test_separation(kind, outcome):
    is_apart = (DATA[outcome] == 0) & (DATA.z > 1)
    sparse = design(g=DATA.g.mask(is_apart, "d"))
    follow(
        lambda: fit(kind, data=sparse),
        "Merge sparse levels",
        lambda: fit(kind, data=design(g=DATA.g.mask(is_apart, "c"))),
    )
    # A number has no levels to merge.
    formula = fitted(kind).model.formula
    with_dose = design(dose=DATA.z * is_apart)
    follow(
        lambda: fit(kind, f"{formula} + dose", with_dose),
        "drop the term",
        lambda: fit(kind, formula, with_dose),
    )


@pytest.mark.parametrize("kind", ["linear", "ordered", "cox", "instruments", "table"])
def test_a_level_in_one_psu(kind):
    in_one = DATA.psu == 59
    lone = design(g=DATA.g.mask(in_one, "d"))
    merged = design(g=DATA.g.mask(in_one, "c"))
    formula = "~ yes * g" if kind == "table" else None
    follow(lambda: fit(kind, formula, lone), "Merge ", lambda: fit(kind, formula, merged))


def iv(formula, **columns):
    return fit("instruments", formula, design(**columns))


IV_SYNTAX = "as in 'y ~ x + [d1 + d2 ~ z1 + z2]'"
SECOND = DATA.z - DATA.z2 + DATA.time  # another endogenous column
NOISE = np.random.default_rng(0).normal(size=N)
FEW_PSUS = DATA.psu % 3


def as_advised():
    return iv("y ~ x + [d1 + d2 ~ z1 + z2]", d1=DATA.d, d2=SECOND, z1=DATA.z)


def unrelated_to_d():
    return sv.SurveyGLM.from_formula("z ~ d", DESIGN).fit().resid


@cases(
    (IV_SYNTAX, lambda: iv("y ~ x"), as_advised),
    (IV_SYNTAX, lambda: iv("y ~ x * [d ~ z]"), as_advised),
    (IV_SYNTAX, lambda: iv("y ~ x + [1 ~ z]"), as_advised),
    ("Give it one role", lambda: iv("y ~ x + [d ~ z + x]"), lambda: iv("y ~ x + [d ~ z]")),
    (
        "Give it once",
        lambda: sv.SurveyIV(DATA.y, X, endogenous=DATA.d, instruments=DATA[["x", "z"]]),
        lambda: sv.SurveyIV(DATA.y, X, endogenous=DATA.d, instruments=DATA.z).fit(),
    ),
    (
        "use from_formula('y ~ x + [d ~ z]', design)",
        lambda: sv.SurveyIV(DATA.y, X, endogenous="d", instruments="z"),
        lambda: iv("y ~ x + [d ~ z]"),
    ),
    (
        "move it left of the ~ in the brackets, and add an instrument",
        lambda: iv("y ~ x + d:x + [d ~ z]"),
        lambda: iv("y ~ x + [d + d:x ~ z + z:x]"),
    ),
    ("Give at least one for each", lambda: iv("y ~ [d + x ~ z]"), as_advised),
    ("a number, or two classes", lambda: iv("g ~ [d ~ z]"), lambda: iv("C(yes) ~ [d ~ z]")),
    (
        "Drop or replace an instrument",
        lambda: iv("y ~ [d ~ z + I(2 * z)]"),
        lambda: iv("y ~ [d ~ z]"),
    ),
    (
        "Drop or replace an instrument",
        lambda: iv("y ~ x + [d ~ I(2 * x)]"),
        lambda: iv("y ~ x + [d ~ z]"),
    ),
    (
        "Add an instrument that does",
        lambda: iv("y ~ [d ~ e]", e=unrelated_to_d()),
        lambda: iv("y ~ [d ~ e + z2]", e=unrelated_to_d()),
    ),
    (
        "instruments. Use fewer",
        lambda: iv("y ~ [d ~ z + z2 + x]", psu=FEW_PSUS),
        lambda: iv("y ~ [d ~ z]", psu=FEW_PSUS),
    ),
    (
        "nearly collinear. Drop one",
        lambda: iv("y ~ [d ~ z + I(z + 5e-6 * z2)]"),
        lambda: iv("y ~ [d ~ z]"),
    ),
    (
        "Merge or drop sparse instruments",
        lambda: iv("y ~ [d ~ z + C(h)]", h=DATA.psu.clip(upper=2) * (DATA.psu < 3)),
        lambda: iv("y ~ [d ~ z]"),
    ),
)
def test_instruments(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_weak_or_disagreeing_instruments():
    def weak(formula):
        return despite(sv.errors.IdentificationWarning, lambda: iv(formula, noise=NOISE))()

    one = "y ~ [d ~ noise]"
    two = "y ~ [d + x ~ z + noise]"
    follow(
        lambda: iv(one, noise=NOISE),
        "Use anderson_rubin_interval()",
        weak(one).anderson_rubin_interval,
    )
    follow(lambda: iv(two, noise=NOISE), "Use anderson_rubin_test()", weak(two).anderson_rubin_test)
    follow(
        weak(two).anderson_rubin_interval,
        "with anderson_rubin_test()",
        weak(two).anderson_rubin_test,
    )
    invalid = iv("I(y + 5 * z - 5 * z2) ~ [d ~ z + z2]")
    test = follow(
        invalid.anderson_rubin_interval,
        "See overidentification_test()",
        invalid.overidentification_test,
    )
    assert test.pvalue < 0.05
    follow(
        fitted("just identified").overidentification_test,
        "more instruments than",
        fitted("instruments").overidentification_test,
    )


def table(formula, data=DESIGN, **keywords):
    return sv.LogLinearIPF.from_formula(formula, data, **keywords).fit()


def calibrated(**options):
    """Return a design calibrated so far that linear weights are negative where z is low."""
    totals = {"Intercept": DATA.w.sum(), "z": 0.9 * DATA.w.sum()}
    return sv.calibrate(design(low=DATA.z < -1.3), "~ z", totals, **options)


UNSEEN = DESIGN.subset("not (g == 'a' and died == 0)")


def given_both(formula):
    return table(formula, UNSEEN, given=["g", "died"])


@cases(
    (
        "Compute it first",
        lambda: table("~ g + I(x > 0)"),
        lambda: table("~ g + high", design(high=DATA.x > 0)),
    ),
    (
        "Take it out of the formula",
        lambda: table("~ g + yes", subset="yes == 1"),
        lambda: table("~ g", subset="yes == 1"),
    ),
    (
        "a list of {variable: level} dicts",
        lambda: table("~ g + died", UNSEEN, structural_zeros=[("a", 0)]),
        lambda: table("~ g + died", UNSEEN, structural_zeros=[{"g": "a", "died": 0}]),
    ),
    (
        "Correct the data or the list",
        lambda: table("~ g + died", structural_zeros=[{"g": "a", "died": 0}]),
        lambda: table("~ g + died", UNSEEN, structural_zeros=[{"g": "a", "died": 0}]),
    ),
    (
        "Calibrate with method='raking'",
        lambda: table("~ g + low", calibrated()),
        lambda: table("~ g + low", calibrated(method="raking")),
        lambda: table("~ g + low", calibrated(method="logit", bounds=(0.01, 20))),
    ),
    (
        "Name two variables",
        lambda: sv.independence_test(DESIGN, "g", "g"),
        lambda: sv.independence_test(DESIGN, "g", "yes"),
    ),
    (
        "drop an interaction",
        lambda: despite(BoundaryWarning, lambda: given_both("~ yes * g * died"))().synthetic_total(
            population=DATA
        ),
        lambda: given_both("~ yes * (g + died)").synthetic_total(population=DATA),
    ),
)
def test_tables(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


class WithoutRows(GenericLikelihoodModel):
    def loglike(self, params):
        return stats.norm.logpdf(self.endog, self.exog @ params).sum()


class WithRows(WithoutRows):
    def nloglikeobs(self, params):
        return -stats.norm.logpdf(self.endog, self.exog @ params)


class WithScale(GenericLikelihoodModel):
    def nloglikeobs(self, params):
        return -stats.norm.logpdf(self.endog, self.exog @ params[:2], np.exp(params[2]))


class FarFromZero(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return np.log(params[0] - 1000) - (params[0] - 1000) * self.endog


class OfPositives(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return -((np.log(self.endog) - self.exog @ params) ** 2)


class Doubling(OwnLikelihood):
    def __init__(self, endog, exog, **keywords):
        super().__init__(2 * endog, exog, **keywords)


class Centring(OwnLikelihood):
    def predict(self, params, exog):
        return (exog - exog.mean(axis=0)) @ params


class Predicting(OwnLikelihood):
    def predict(self, params, exog):
        return exog @ params


def wrapped(model_class, formula="visits ~ x", **keywords):
    return model("wrapped", formula=formula, model=model_class, **keywords)


def own(model_class, formula="y ~ x", **keywords):
    return model_class.from_formula(formula, DESIGN, **keywords)


@cases(
    ("such as sm.NegativeBinomial", lambda: wrapped("negbin"), lambda: fitted("wrapped")),
    (
        "as a formula, in formulas=",
        lambda: wrapped(sm.ZeroInflatedPoisson, model_kwargs={"exog_infl": X}),
        lambda: wrapped(sm.ZeroInflatedPoisson, formulas={"exog_infl": "~ x"}).fit(),
    ),
    (
        "takes no exposure. Leave it out",
        lambda: wrapped(sm.Logit, "yes ~ x", exposure="w"),
        lambda: wrapped(sm.Logit, "yes ~ x").fit(),
    ),
    ("Use SurveyGLM, or subclass", lambda: wrapped(sm.GLM), glm, lambda: fitted("likelihood")),
    (
        "with subset=",
        lambda: wrapped(TruncatedLFPoisson),
        lambda: wrapped(TruncatedLFPoisson, subset="visits > 0").fit(),
    ),
    ("Use SurveyMNLogit", lambda: wrapped(sm.MNLogit, "three ~ x"), lambda: fitted("multinomial")),
    (
        "Write its loglikeobs or nloglikeobs",
        lambda: wrapped(WithoutRows).fit(),
        lambda: wrapped(WithRows).fit(),
    ),
    (
        "If it has more, pass start_params=",
        lambda: wrapped(WithScale).fit(),
        lambda: wrapped(WithScale).fit(start_params=[0, 0, 0]),
    ),
    (
        "start_params=",
        lambda: own(FarFromZero, "time ~ 1").fit(),
        lambda: own(FarFromZero, "time ~ 1").fit(start_params=[1001]),
    ),
    (
        "leave out any row",
        lambda: own(OfPositives).fit(),
        lambda: own(OfPositives, subset="y > 0").fit(),
    ),
    (
        "must pass endog and exog on",
        lambda: own(Doubling),
        lambda: own(OwnLikelihood, "I(2 * y) ~ x").fit(),
    ),
    (
        "Use center() or standardize()",
        lambda: own(Centring).fit().predict(),
        lambda: own(Predicting, "y ~ center(x)").fit().predict(),
    ),
    (
        "Rename yours",
        lambda: type("Mine", (OwnLikelihood,), {"_frame_of": 1}),
        lambda: own(type("Mine", (OwnLikelihood,), {"_my_frame": 1})).fit(),
    ),
    (
        "Subclass SurveyLikelihoodModel",
        lambda: type("Mine", (sv.SurveyGLM,), {"loglikeobs": OwnLikelihood.loglikeobs}),
        lambda: fitted("likelihood"),
    ),
)
def test_models_of_ones_own(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


@pytest.mark.parametrize(
    ("advice", "call", "remedy"),
    [
        (
            "must define score_obs",
            lambda: own(sv.SurveyEstimatingModel).fit(),
            lambda: fit("equation"),
        ),
        (
            "must define loglikeobs",
            lambda: own(sv.SurveyLikelihoodModel).fit(),
            lambda: fit("likelihood"),
        ),
        (
            "Define OwnLikelihood.predict",
            lambda: fitted("likelihood").predict(),
            lambda: own(Predicting).fit().hybrid_total(),
        ),
        (
            "Call model.fit",
            lambda: fitted("linear").initialize(),
            lambda: fitted("linear").model.fit(),
        ),
    ],
)
def test_methods_that_are_not_implemented(advice, call, remedy):
    with pytest.raises(NotImplementedError, match=advice):
        call()
    assert remedy() is not None
