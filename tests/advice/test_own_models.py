"""The advice to those who write a model of their own."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import surveymodels as sv
from tests.advice.following import follow
from tests.helpers import SAMPLE, design_of

DESIGN = design_of()
NEW = SAMPLE.head(3)


def fitted(formula="y ~ x", formulas=None, **members):
    """Return the fit of a class with these members."""
    base = sv.SurveyLikelihoodModel if "loglikeobs" in members else sv.SurveyEstimatingModel
    return type("Own", (base,), members).from_formula(formula, DESIGN, formulas=formulas).fit()


def residuals(model, params):
    return model.endog - model.exog @ params[:2]


def squares(model, params):
    return -(residuals(model, params) ** 2) / 2


def scores(model, params):
    return model.exog * residuals(model, params)[:, None]


def line(model, params, exog):
    return exog @ params


def test_methods_that_are_missing():
    with pytest.raises(NotImplementedError, match=r"must define score_obs\(params\)"):
        fitted()
    with pytest.raises(NotImplementedError, match=r"must define loglikeobs\(params\)"):
        sv.SurveyLikelihoodModel.from_formula("y ~ x", DESIGN).fit()
    with pytest.raises(NotImplementedError, match=r"Define Own.predict\(params, exog\)"):
        fitted(score_obs=scores).predict(NEW)
    for members in ({"score_obs": scores}, {"loglikeobs": squares}):
        assert len(fitted(**members, predict=line).predict(NEW)) == 3


def test_values_of_the_wrong_shape():
    def with_variance(model, params):
        return np.column_stack([scores(model, params), residuals(model, params) ** 2 - params[-1]])

    follow(
        lambda: fitted(score_obs=with_variance),
        "in extra_params_names",
        lambda: fitted(score_obs=with_variance, extra_params_names=["variance"]),
    )
    follow(
        lambda: fitted(loglikeobs=lambda model, params: squares(model, params).sum()),
        "one unweighted value for each",
        lambda: fitted(loglikeobs=squares),
    )


def test_derivatives_that_are_wrong():
    def hessian(model, params):
        return -(model.exog.T * model.weights) @ model.exog

    follow(
        lambda: fitted(
            loglikeobs=squares, score_obs=lambda m, p: m.weights[:, None] * scores(m, p)
        ),
        "each row's unweighted gradient",
        lambda: fitted(loglikeobs=squares, score_obs=scores),
    )
    follow(
        lambda: fitted(loglikeobs=squares, hessian=lambda m, p: -m.exog.T @ m.exog),
        "add the rows with self.weights",
        lambda: fitted(loglikeobs=squares, hessian=hessian),
    )


@pytest.mark.slow
def test_kinks_and_jumps():
    def median(step):
        return fitted(score_obs=lambda m, p: m.exog * (step(residuals(m, p)) - 0.5)[:, None])

    def least(loss):
        return fitted(loglikeobs=lambda m, p: -loss(residuals(m, p)))

    h = fitted(score_obs=scores, predict=line).resid.std() / 5
    follow(
        lambda: median(lambda r: r > 0),
        "scipy.special.expit(r / h)",
        lambda: median(lambda r: special.expit(r / h)),
    )
    follow(
        lambda: least(np.abs),
        "np.hypot(r, h)",
        lambda: least(lambda r: np.hypot(r, h)),
        lambda: least(lambda r: (r + np.hypot(r, h)) / 2 - 0.3 * r),
    )
    follow(
        lambda: least(lambda r: np.hypot(r, h / 300)),
        "Smooth it over a wider range",
        lambda: least(lambda r: np.hypot(r, h)),
    )


def test_a_predict_that_does_not_follow_the_rows():
    def predicting(predict, formula="y ~ x"):
        return lambda: fitted(formula, score_obs=scores, predict=predict).predict(NEW)

    follow(
        predicting(lambda m, p, exog: p[0] + p[1] * (exog[:, 1] - exog[:, 1].mean())),
        "Use center() or standardize() in the formula",
        predicting(line, "y ~ center(x)"),
        predicting(line, "y ~ standardize(x)"),
    )
    follow(predicting(lambda m, p, exog: m.exog @ p), "its argument exog", predicting(line))


def test_a_matrix_that_the_constructor_has_changed():
    def construct(model, endog, exog, **kwargs):
        sv.SurveyEstimatingModel.__init__(model, endog, exog, **kwargs)
        model.matrices["more"] = np.log(model.matrices["more"])

    def predicting(formula, transform=lambda z: z, **members):
        def predict(model, params, exog):
            return exog @ params + transform(model.matrices["more"][:, 1])

        members |= {"score_obs": scores, "predict": predict}
        return lambda: fitted(formulas={"more": formula}, **members).predict(NEW)

    follow(
        predicting("~ z", __init__=construct),
        "write any transformation there or in the formula",
        predicting("~ z", np.log),
        predicting("~ np.log(z)"),
    )


def test_what_a_result_without_data_cannot_predict():
    def without_data(predict, **attributes):
        res = fitted(score_obs=scores, predict=predict, **attributes)
        res.remove_data()
        return res.predict(NEW)

    follow(
        lambda: without_data(lambda m, p, exog: exog @ p + m.endog.mean()),
        "Keep just the numbers that it needs as attributes",
        lambda: without_data(lambda m, p, exog: exog @ p + m.shift, shift=SAMPLE["y"].mean()),
    )


def test_exog_of_the_wrong_width():
    model = sv.SurveyGLM.from_formula("y ~ x", DESIGN)
    follow(
        lambda: model.predict([1, 2], [[0.5]]),
        "the 2 columns Intercept, x",
        lambda: model.predict([1, 2], [[1, 0.5]]),
    )


def test_a_wrapped_model_that_takes_no_which():
    class Plain(sm.Poisson):
        def predict(self, params, exog=None):
            return np.exp((self.exog if exog is None else exog) @ params)

    res = sv.SurveyAdapter.from_formula("count ~ x", DESIGN, model=Plain).fit()
    follow(lambda: res.predict(NEW, which="var"), "Leave it out", lambda: res.predict(NEW))


def test_subclasses_that_are_refused():
    follow(
        lambda: type("Own", (sv.SurveyGLM,), {"loglikeobs": squares}),
        "Subclass SurveyLikelihoodModel instead",
        lambda: fitted(loglikeobs=squares),
    )
    follow(
        lambda: fitted(loglikeobs=squares, _specify=line),
        "Rename yours",
        lambda: fitted(loglikeobs=squares, _line=line),
    )
