"""What to use in place of the statsmodels keywords and members that have no meaning here."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from surveymodels.errors import SurveyWarning, ignoring

Advice = TypeVar("Advice")

_MIN_SIMILARITY = 0.8  # above difflib's 0.6, which among many attributes finds unrelated ones


def _by_name(advice: Mapping[str, Advice]) -> dict[str, Advice]:
    """Expand keys such as "gtol xtol", which list the names that share a text, into one each."""
    return {name: text for names, text in advice.items() for name in names.split()}


_MODEL_KEYWORDS = {
    "cov_type cov_kwds groups": "Variances follow the design: give SurveyDesign psu= for clusters.",
    "freq_weights": "Give the design freq= for counts of units, or weights= for sampling weights.",
    "hasconst": "An intercept is found from the formula or the columns.",
    "re_formula vc_formula": (
        "SurveyGLM, SurveyMNLogit and SurveyOrdered take one area effect in the formula, "
        "as (1 | area)."
    ),
}
_PREDICTION_KEYWORDS = {
    "linear": (
        "If the model has a linear predictor, use which='linear' in the results' predict() or "
        "get_prediction()."
    ),
    "average agg_weights": "If the model has a mean, use the results' predictive_margins().",
}
# The methods of these classes have advice of their own, under their full names.
WITHOUT_DESIGN = ("FayHerriot", "FayHerriotResults")
_KEYWORDS_BY_METHOD = {
    "from_formula": _MODEL_KEYWORDS
    | {
        "eval_env": "A formula sees the names of the line that calls it.",
        "drop_cols": "Leave the term out of the formula.",
    },
    "__init__": _MODEL_KEYWORDS
    | {
        "weights": "Pass design=sv.SurveyDesign(data, weights=...).",
        "missing": "Rows with a missing value leave with a warning; from_formula takes missing=.",
    },
    "fit": _MODEL_KEYWORDS
    | {
        "gtol xtol ftol atol rtol pgtol tol_criterion": "Use tol=.",
        "maxfun max_start_irls": "Use maxiter=.",
        "callback retall": "The iterations are counted in mle_retvals.",
        "scale": "Leave it out: design-based standard errors allow for any dispersion.",
        "wls_method attach_wls optim_hessian warn_convergence": "Leave it out.",
    },
    "FayHerriot.from_formula": {
        "cov_type cov_kwds groups psu strata weights freq_weights": (
            "The design enters through the direct estimates: give sv.mean(design, y, domain=area)."
        ),
        "re_formula vc_formula": "Leave it out: every area has an effect.",
        "offset": "Write it in the formula, as offset(x).",
        "family": "For rates, give link='logit'.",
        "vardir": "Did you mean 'variance'?",
        "proxmat neighbours": "Did you mean 'neighbors'?",
    },
    "predict": _PREDICTION_KEYWORDS,
    "get_prediction": _PREDICTION_KEYWORDS,
    "get_margeff": {"count": "Compare whole values with predictive_margins(variable, values)."},
    "conf_int": {
        "cols": "Select rows of the result, with .iloc[cols].",
        "obs": "Leave it out: the design gives limits for means, not for single outcomes.",
    },
    "wald_test_terms": {"combine_terms extra_constraints": "Test those with wald_test()."},
}


def keyword_advice(method: str, keyword: str) -> str | None:
    """Return what to do without a keyword. A model's constructor is the method "__init__"."""
    return _by_name(_KEYWORDS_BY_METHOD.get(method, {})).get(keyword)


class Remedy(NamedTuple):
    """Something to use instead, which is advised only where it works."""

    wording: str
    trial: Callable[[Any], object]  # raises on an object that cannot follow the advice


class Hint(NamedTuple):
    reason: str  # continues a sentence that starts with the member's name
    remedies: Sequence[Remedy] = ()


def advising(reason: str, owner: object, remedies: Sequence[Remedy]) -> str:
    """Return the reason for a refusal, and then the remedies that work on ``owner``."""
    usable = []
    for remedy in remedies:
        refusals = contextlib.suppress(AttributeError, NotImplementedError, TypeError, ValueError)
        with refusals, ignoring(SurveyWarning):  # the user has not made this call
            remedy.trial(owner)
            usable.append(remedy.wording)
    return f"{reason} Use {', or '.join(usable)}." if usable else reason


def needing(wording: str, *attributes: str) -> Remedy:
    """Return a remedy for objects that have all these attributes; by default, the one it names."""
    return Remedy(wording, operator.attrgetter(*(attributes or [wording])))


def _try_pseudo_rsquared(results: Any) -> None:
    """Raise where the method would, without fitting its null model."""
    if not (results.pseudo_rsquared and results.k_constant and results.df_model):
        raise ValueError("There is no null model.")
    operator.attrgetter(DESIGN, "aic")(results)


DESIGN = "model.design"  # results have this attribute until their data are removed

# A method is not run if a cheaper attribute is refused in the same cases, as aic is with lr_test.
AIC = needing("aic, which allows for the design", "aic")
LR_TEST = needing("lr_test() against a smaller fit", "lr_test", DESIGN, "aic")
WALD_TEST = needing("wald_test() to compare models", "wald_test")
RESID = needing("resid")
PEARSON = needing("resid_pearson")
_GOF = Remedy("gof()", operator.methodcaller("gof"))
_PLOT_RESIDUALS = needing("plot_residuals()", "plot_residuals", "fittedvalues")
_PSEUDO_RSQUARED = Remedy("pseudo_rsquared()", _try_pseudo_rsquared)

# Members whose statsmodels value assumes independent rows, with what to use in their place.
_ASSUME_INDEPENDENCE = {
    "bic bic_llf bic_deviance info_criteria": [AIC, WALD_TEST],
    "llnull llr llr_pvalue null_deviance null": [
        LR_TEST,
        needing("fvalue and f_pvalue, which test all slopes", "fvalue"),
    ],
    "compare_lr_test compare_lm_test compare_f_test score_test": [LR_TEST, WALD_TEST],
    "prsquared": [_PSEUDO_RSQUARED, AIC],
    "get_robustcov_results HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3 "
    "bsejac bsejhj covjac covjhj": [
        needing("cov_params() and bse, which are design-based already", "bse")
    ],
    "bootstrap": [
        Remedy(
            "design.to_replicates('bootstrap') and fit on that",
            lambda results: results.model.design.to_replicates("bootstrap", replicates=2, rng=0),
        )
    ],
    "pearson_chi2 get_diagnostic im_ratio": [_GOF, PEARSON],
    "ssr ess centered_tss uncentered_tss mse_resid mse_model mse_total": [
        needing("rsquared and scale", "rsquared"),
        RESID,
    ],
    "outlier_test get_hat_matrix_diag": [needing("get_influence()", "get_influence", DESIGN)],
    "pred_table": [
        needing("sv.crosstab on a design that is assigned the predicted class", DESIGN, "resid")
    ],
    "plot_added_variable plot_partial_residuals plot_ceres_residuals": [_PLOT_RESIDUALS],
    "get_distribution": [
        needing("get_prediction() for means with their errors", "get_prediction", "fittedvalues")
    ],
}
RESULTS_MEMBERS = _by_name(
    {
        names: Hint("would treat the rows as independent.", remedies)
        for names, remedies in _ASSUME_INDEPENDENCE.items()
    }
    | {
        "rsquared rsquared_adj": Hint("is for a single linear fit.", [_PSEUDO_RSQUARED]),
        "deviance": Hint("is for a single SurveyGLM fit.", [AIC, WALD_TEST]),
        "mu": Hint("is for a single SurveyGLM fit.", [needing("fittedvalues")]),
        "resid_generalized resid_prob resid_misclassified wresid": Hint("is not kept.", [RESID]),
        "mle_settings fit_history method": Hint(
            "is not kept.",
            [needing("converged"), needing("mle_retvals")],
        ),
    }
)
# Of the models, only a SurveyGLM has a family.
MODEL_MEMBERS = _by_name(
    {
        "fit_regularized": Hint(
            "has no design-based variance. Use fit(), and choose terms by wald_test_terms()."
        ),
        "fit_constrained": Hint(
            "is not offered.",
            [needing("offset= to fix a slope, or I(a + b) to join two", "family")],
        ),
        "df_model df_resid nobs": Hint("belongs to the results. Use fit() and read it there."),
        "cdf pdf get_distribution": Hint(
            "is not offered.", [needing("predict()", "predict"), needing("family.link", "family")]
        ),
        "transform_threshold_params": Hint(
            "is not offered. In a SurveyOrdered fit, params has the cut points themselves."
        ),
        "estimate_tweedie_power": Hint(
            "would treat the rows as independent.",
            [needing("the aic of fits with Tweedie powers between 1 and 2", "family")],
        ),
        "offset exposure": Hint(
            "is not kept.",
            [
                needing("design.data", "design"),
                needing("the results' predict(which='linear')", "family"),
            ],
        ),
        "freq_weights": Hint("is not kept. Use weights."),
    }
)
DATA_MEMBERS = _by_name(
    {
        "frame": Hint("is not kept. Use model.design.data."),
        "design_info model_spec": Hint("is not kept. For anova_lm, use wald_test_terms()."),
    }
)
INFLUENCE_MEMBERS = _by_name(
    {
        "hat_matrix_diag resid_studentized resid_studentized_internal resid_studentized_external "
        "dffits dffits_internal d_fittedvalues": Hint(
            "would treat the rows as independent. Use cooks_distance, dfbetas or plot_influence()."
        ),
        "plot_index": Hint(
            "is not offered. Use plot_influence(), or summary_frame().plot(y='cooks_d')."
        ),
    }
)


def missing_attribute(owner: object, name: str, advice: Mapping[str, Hint | str]) -> AttributeError:
    """Return the error for an attribute that was not found, or whose property had no value."""
    member = inspect.getattr_static(type(owner), name, None)
    if isinstance(member, property | cached_property):
        try:  # Python has dropped the property's own error in favour of __getattr__
            member.__get__(owner, type(owner))
        except AttributeError as error:
            return error
    if name in advice:
        hint = advice[name]
        reason, remedies = Hint(hint) if isinstance(hint, str) else hint
        return AttributeError(advising(f"{name} {reason}", owner, remedies))

    message = f"{type(owner).__name__!r} object has no attribute {name!r}."
    if name.startswith("_"):
        return AttributeError(message)
    public_names = [attribute for attribute in dir(owner) if not attribute.startswith("_")]
    if name in public_names:  # a cached attribute of statsmodels' that has no value here
        return AttributeError(message)
    similar = difflib.get_close_matches(name, public_names, n=1, cutoff=_MIN_SIMILARITY)
    ending = f"Did you mean {similar[0]!r}?" if similar else "dir() lists what it has."
    return AttributeError(f"{message} {ending}")
