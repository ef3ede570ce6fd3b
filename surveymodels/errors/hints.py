"""What to use in place of the statsmodels keywords and members that have no meaning here."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Mapping
from functools import cached_property

_MIN_SIMILARITY = 0.8  # above difflib's 0.6, which among many attributes finds unrelated ones


def _by_name(advice: Mapping[str, str]) -> dict[str, str]:
    """Expand keys such as "gtol xtol", which list the names that share a text, into one each."""
    return {name: text for names, text in advice.items() for name in names.split()}


_MODEL_KEYWORDS = {
    "cov_type cov_kwds groups": "Variances follow the design: declare clusters with psu=.",
    "freq_weights": "Give the design freq= for counts of units, or weights= for sampling weights.",
    "hasconst": "An intercept is found from the formula or the columns.",
    "re_formula vc_formula": "Write one area effect in the formula, as (1 | area).",
}
_PREDICTION_KEYWORDS = {
    "linear": "Use which='linear'.",
    "average agg_weights": "Use predictive_margins() for the weighted mean of the predictions.",
}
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


# Members whose statsmodels value assumes independent rows, with what to use in their place.
_ASSUME_INDEPENDENCE = {
    "bic bic_llf bic_deviance info_criteria": "aic, which allows for the design",
    "llnull llr llr_pvalue null_deviance null": "lr_test(restricted) against an intercept-only fit",
    "compare_lr_test compare_lm_test compare_f_test score_test": "lr_test() or wald_test()",
    "prsquared": "pseudo_rsquared(), or aic to compare models",
    "get_robustcov_results HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3": (
        "cov_params() and bse, which are design-based already"
    ),
    "bsejac bsejhj covjac covjhj": "cov_params() and bse, which are design-based already",
    "bootstrap": "design.to_replicates('bootstrap') and fit on that",
    "pearson_chi2 get_diagnostic im_ratio": "gof(), or scale for the dispersion",
    "ssr ess centered_tss uncentered_tss mse_resid mse_model mse_total": "rsquared or scale",
    "outlier_test get_hat_matrix_diag": "get_influence()",
    "pred_table": "sv.crosstab on a design that is assigned the predicted class",
    "plot_added_variable plot_partial_residuals plot_ceres_residuals": "plot_residuals()",
    "get_distribution": "predict(), or get_prediction() for means with their errors",
}
# In these four tables, each text continues a sentence that starts with the member's name.
RESULTS_MEMBERS = _by_name(
    {
        names: f"would treat the rows as independent. Use {replacement}."
        for names, replacement in _ASSUME_INDEPENDENCE.items()
    }
    | {
        "rsquared rsquared_adj": "is for a single linear fit. Use pseudo_rsquared() for others.",
        "deviance": "is for a single SurveyGLM fit. Use aic or lr_test() to compare models.",
        "mu": "is for a single SurveyGLM fit. Use fittedvalues.",
        "resid_generalized resid_prob resid_misclassified wresid": "is not kept. Use resid.",
        "mle_settings fit_history method": "is not kept. See converged and mle_retvals.",
    }
)
MODEL_MEMBERS = _by_name(
    {
        "fit_regularized": "has no design-based variance. Use fit(), and choose terms by aic.",
        "fit_constrained": "is not offered. Use offset= to fix a slope, or I(a + b) to join two.",
        "df_model df_resid nobs": "belongs to the results. Use fit() and read it there.",
        "cdf pdf get_distribution": "is not offered. Use predict(), or family.link in a SurveyGLM.",
        "transform_threshold_params": "is not needed: params has the cut points themselves.",
        "estimate_tweedie_power": "would treat the rows as independent. Compare powers by aic.",
        "offset exposure": "is not kept. Use design.data, or predict(which='linear').",
        "freq_weights": "is not kept. Use weights.",
    }
)
DATA_MEMBERS = _by_name(
    {
        "frame": "is not kept. Use model.design.data.",
        "design_info model_spec": "is not kept. For anova_lm, use wald_test_terms() or lr_test().",
    }
)
INFLUENCE_MEMBERS = _by_name(
    {
        "hat_matrix_diag resid_studentized resid_studentized_internal resid_studentized_external "
        "dffits dffits_internal d_fittedvalues": (
            "would treat the rows as independent. Use cooks_distance, dfbetas or plot_influence()."
        ),
        "plot_index": "is not offered. Use plot_influence(), or summary_frame().plot(y='cooks_d').",
    }
)


def missing_attribute(owner: object, name: str, advice: Mapping[str, str]) -> AttributeError:
    """Return the error for an attribute that was not found, or whose property had no value."""
    member = inspect.getattr_static(type(owner), name, None)
    if isinstance(member, property | cached_property):
        try:  # Python has dropped the property's own error in favour of __getattr__
            member.__get__(owner, type(owner))
        except AttributeError as error:
            return error
    if name in advice:
        return AttributeError(f"{name} {advice[name]}")

    message = f"{type(owner).__name__!r} object has no attribute {name!r}."
    if name.startswith("_"):
        return AttributeError(message)
    public_names = [attribute for attribute in dir(owner) if not attribute.startswith("_")]
    similar = difflib.get_close_matches(name, public_names, n=1, cutoff=_MIN_SIMILARITY)
    hint = f"Did you mean {similar[0]!r}?" if similar else "dir() lists what it has."
    return AttributeError(f"{message} {hint}")
