"""What to offer for a keyword that a call does not take."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from surveymodels.errors.messages import listing

_MIN_SIMILARITY = 0.8  # at difflib's 0.6, "by" passes for "y" and "time" for "ties"


class _Meaning(NamedTuple):
    """Words for one thing in R, Stata, pandas or this package, and how a call here takes it."""

    words: str
    keywords: str = ""  # ours for it; the first that the call has is offered
    advice: str = ""  # for a call that has none of them


_MEANINGS = (
    _Meaning(
        "by over groupby group_by group groups domain domains byvar",
        "domain by group cell classes",
    ),
    _Meaning("cell cells class classes", "classes cell domain by"),
    _Meaning("area areas", "domain"),
    _Meaning(
        "subset subpop where query condition",
        "subset condition selected",
        "Choose the rows first, with design.subset(condition).",
    ),
    _Meaning(
        "weights weight w wt wgt pw pweight pweights sample_weight samp_weight",
        "weights",
        "Sampling weights belong to the design: sv.SurveyDesign(data, weights=...).",
    ),
    _Meaning("fweight fweights freq freq_weights frequency count counts", "freq counts"),
    _Meaning(
        "psu psus id ids cluster clusters",
        "psu unit",
        "Clusters belong to the design: sv.SurveyDesign(data, psu=...).",
    ),
    _Meaning("strata stratum strat stratify", "strata baseline"),
    _Meaning("prob probs probability", "probs probability q"),
    _Meaning("nest", advice="Leave it out: PSUs are always taken within their strata."),
    _Meaning("singleunit single_psu lonely", "lonely_psu"),
    _Meaning("rep_weights replicate_weights brrweight jkrweight bsrweight", "repweights"),
    _Meaning("fay fay_rho fay_coef", "rho"),
    _Meaning("degf dof", "df"),
    _Meaning("reps nrep nreps n_reps replicates n_boot nsim draws", "replicates draws"),
    _Meaning("seed rseed random_state", "rng"),
    _Meaning("data df frame design", "design data frame panel exog"),
    _Meaning("newdata new_data", "exog frame"),
    _Meaning(
        "x y var vars varlist variable variables column columns col cols outcome formula",
        "y columns variables variable",
    ),
    _Meaning("index rows", "row"),
    _Meaning("col cols columns", "column"),
    _Meaning("numerator num", "numerator y"),
    _Meaning("denominator denom den", "denominator x"),
    _Meaning("quantile quantiles p", "q"),
    _Meaning("type", "which method kind types"),
    _Meaning("calfun", "method"),
    _Meaning("link", "distr"),
    _Meaning("dist distribution", "distr family"),
    _Meaning("ref base baseoutcome baseline", "reference"),
    _Meaning("event failure", "status"),
    _Meaning("times", "at"),
    _Meaning("duration durations", "time"),
    _Meaning("breaks nbins", "bins"),
    _Meaning("digits", "decimals"),
    _Meaning("maxit max_iter iterate", "maxiter"),
    _Meaning("epsilon eps tolerance", "tol"),
    _Meaning(
        "population pop totals targets margins population_margins controls",
        "population totals margins",
    ),
    _Meaning("min", "lower"),
    _Meaning("max", "upper"),
    _Meaning("contrast contrasts", "r_matrix weights"),
    _Meaning("hypothesis hypotheses constraints", "r_matrix"),
    _Meaning("file filename fname path filepath_or_buffer path_or_buf", "path fname"),
    _Meaning("sheet_name", "sheet"),
    _Meaning("delimiter delim", "sep"),
    _Meaning("na_values na_strings", "missing"),
    _Meaning("dtype col_types", "types"),
)
_CONFIDENCE_LEVEL = ("level", "conf_level", "confidence", "ci")
_MISSING_VALUES = ("na_rm", "na_action", "skipna", "dropna")
# Each is spelled much like a keyword that means another thing.
_NO_SLIPS = ("se", "decimal", "decimals", "responded", "response", "xname", "yname", "use_f")


def suggestion(keyword: str, known: Sequence[str], given: Collection[str]) -> str:
    """Return a sentence on what to write for an unknown keyword; never one that is ``given``."""
    word = keyword.casefold().replace(".", "_")
    free = [name for name in known if name not in given]
    if word in free:
        return f"Did you mean {word!r}?"
    if word in _CONFIDENCE_LEVEL and "alpha" in free:
        return "Did you mean 'alpha'? It is one minus the confidence level, as in alpha=0.05."
    if word in _MISSING_VALUES and "missing" in free:
        return "Did you mean 'missing'?"

    meanings = [meaning for meaning in _MEANINGS if word in meaning.words.split()]
    if meanings or word in _CONFIDENCE_LEVEL + _MISSING_VALUES + _NO_SLIPS:
        match = counterpart(word, known)
    else:
        match = _misspelt(word, known)
    if match in free:
        return f"Did you mean {match!r}?"

    advice = [meaning.advice for meaning in meanings if meaning.advice]
    is_about_design = "design" in known or "psu" in known
    if match is None and advice and is_about_design:
        return advice[0]
    if not free:
        return "Leave it out."
    return f"Leave it out, or choose among {listing(free, most=len(free))}."


def _misspelt(word: str, known: Sequence[str]) -> str | None:
    """Return the keyword of which a word is a slip of the finger, if any."""
    of_like_length = [name for name in known if abs(len(name) - len(word)) <= 1]
    close = difflib.get_close_matches(word, of_like_length, 1, _MIN_SIMILARITY)
    shuffled = [name for name in of_like_length if sorted(name) == sorted(word)]
    return next(iter(close + shuffled), None)


def counterpart(keyword: str, known: Iterable[str]) -> str | None:
    """Return the ``known`` keyword that means what another package's, or another call's, does."""
    names = set(known)
    for meaning in _MEANINGS:
        if keyword in meaning.words.split():
            for name in meaning.keywords.split():
                if name in names:
                    return name
    return None
