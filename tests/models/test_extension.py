"""A user's own likelihood, and statsmodels' likelihoods under a design."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import surveymodels as sv
from surveymodels.errors import BoundaryWarning, SurveyError
from tests.helpers import (
    MODELS,
    POPULATION,
    SAMPLE,
    Tobit,
    assert_matches_differences,
    assert_same,
    design_of,
)


class BareLogit(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return special.log_expit((2 * self.endog - 1) * (self.exog @ params))


class Logit(BareLogit):
    def predict(self, params, exog=None):
        return special.expit((self.exog if exog is None else exog) @ params)


@pytest.mark.parametrize("replicated", [False, True])
def test_loglikeobs_alone_gives_the_built_in_answer(replicated):
    design = design_of().to_replicates("jkn") if replicated else design_of()
    own, built_in = (
        BareLogit.from_formula("event ~ x + group", design).fit(),
        MODELS["logit"](design, "x + group").fit(),
    )
    assert_same(own, built_in, rtol=1e-5)
    assert_allclose(own.linearized_cov(), built_in.linearized_cov(), rtol=1e-5)
    assert_allclose(own.wald_test_terms().pvalues, built_in.wald_test_terms().pvalues, rtol=1e-4)
    assert_allclose(own.aic, built_in.aic)
    assert "BareLogit" in str(own.summary())
    with pytest.raises(NotImplementedError, match=r"BareLogit.predict"):
        own.hybrid_total()


def test_predict_adds_the_totals():
    own, built_in = (
        Logit.from_formula("event ~ x + group", design_of()).fit(),
        MODELS["logit"](design_of(), "x + group").fit(),
    )
    ours, theirs = (fit.greg_total("area", population=POPULATION) for fit in (own, built_in))
    assert_same(ours, theirs, rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_an_uncensored_tobit_is_least_squares_in_any_units(unit):
    design = design_of(SAMPLE.assign(y=(SAMPLE["y"] + 20) * unit))
    tobit, linear = (
        Tobit.from_formula("y ~ x + group", design).fit(),
        MODELS["linear"](design, "x + group").fit(),
    )
    assert_allclose(tobit.params[:-1], linear.params, rtol=1e-7)
    assert_allclose(tobit.bse[:-1], linear.bse, rtol=1e-5)
    assert_allclose(np.exp(2 * tobit.params["log_sigma"]), linear.scale)


def test_starting_values_can_declare_extra_parameters():
    unnamed = type("Unnamed", (Tobit,), {"extra_params_names": ()})
    fit = unnamed.from_formula("y ~ x", design_of()).fit([10, 1, 1])
    assert fit.params.index[-1] == "par0"
    assert_same(fit, Tobit.from_formula("y ~ x", design_of()).fit(), rtol=1e-6)


def test_separation_is_found_numerically_too():
    data = SAMPLE.assign(event=SAMPLE["event"].where(SAMPLE["group"] != "c", 0))
    with pytest.warns(BoundaryWarning, match=r"group\[T.c\]"):
        fit = Logit.from_formula("event ~ x + group", design_of(data)).fit()
    assert fit.lost_params == ["group[T.c]"]


def test_a_summed_likelihood_is_refused():
    class Summed(sv.SurveyLikelihoodModel):
        def loglikeobs(self, params):
            return -((self.endog - self.exog @ params) ** 2).sum()

    with pytest.raises(SurveyError, match="each of the 600 rows"):
        Summed.from_formula("y ~ x", design_of()).fit()


def test_a_built_in_model_cannot_be_given_another_likelihood():
    with pytest.raises(TypeError, match="Subclass SurveyLikelihoodModel"):
        type(
            "Changed",
            (sv.SurveyGLM,),
            {"loglikeobs": lambda self, params: 0, "__module__": __name__},
        )


def test_a_helper_cannot_replace_the_bases_own():
    with pytest.raises(TypeError, match="'_specify'"):
        type("Clashing", (BareLogit,), {"_specify": lambda self: 0, "__module__": __name__})


def test_used_rows_locate_the_models_rows():
    model = BareLogit.from_formula("event ~ x", design_of().subset("z > 2"))
    assert_allclose(model.design.data["x"].iloc[model.used_rows], model.exog[:, 1])


def test_the_adapter_gives_the_built_in_poisson():
    adapted = sv.SurveyAdapter.from_formula(
        "count ~ x + group", design_of(), model=sm.Poisson
    ).fit()
    assert_same(adapted, MODELS["poisson"](design_of(), "x + group").fit(), rtol=1e-6)


@pytest.mark.parametrize("model", [sm.NegativeBinomial, sm.ZeroInflatedPoisson])
def test_the_adapter_with_whole_weights_fits_the_expanded_rows(model):
    data = SAMPLE.assign(w=SAMPLE["w"].round())
    rows = data.loc[data.index.repeat(data["w"])]
    expected = model.from_formula("count ~ x", rows).fit(
        disp=0, method="bfgs", gtol=1e-8, maxiter=500
    )
    found = sv.SurveyAdapter.from_formula("count ~ x", design_of(data), model=model).fit()
    assert found.params.index.tolist() == expected.params.index.tolist()
    assert_allclose(found.params, expected.params, rtol=1e-5)


@pytest.mark.slow
def test_a_zero_inflated_model_with_its_own_formula():
    def results(design):
        keywords = {"model": sm.ZeroInflatedPoisson, "formulas": {"exog_infl": "~ z"}}
        fit = sv.SurveyAdapter.from_formula("count ~ x", design, **keywords).fit()
        return [fit, fit.greg_total("sex", population=POPULATION)]

    assert results(design_of())[0].params.index.tolist() == [
        "inflate_Intercept",
        "inflate_z",
        "Intercept",
        "x",
    ]
    assert_matches_differences(results)
