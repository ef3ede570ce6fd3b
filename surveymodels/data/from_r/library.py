"""The names of R that a term or a condition can use, and what to write for some others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from surveymodels.data.from_r import bases, classes, vectors
from surveymodels.data.from_r.expressions import IS_IN, RANGE, python_name
from surveymodels.data.from_r.learner import Learner

CONSTANTS: dict[str, object] = {
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
    "NA": np.nan,
    "NULL": None,
}
# Only as the value of a named argument, since elsewhere they may be a mistyped column.
SHORT_TRUTHS = {"T": True, "F": False}

# Functions of numbers that are missing only where their argument is.
SMOOTH: dict[str, Callable[..., object]] = {
    "log": vectors.log,
    "log1p": vectors.elementwise(np.log1p),
    "log2": vectors.elementwise(np.log2),
    "log10": vectors.elementwise(np.log10),
    "exp": vectors.elementwise(np.exp),
    "sqrt": vectors.elementwise(np.sqrt),
}
VECTORS: dict[str, Callable[..., object]] = {
    "c": vectors.concatenated,
    "seq": vectors.seq,
    RANGE: vectors.seq,
}
# Functions that may have a value where an argument is missing.
SEE_MISSING: dict[str, Callable[..., object]] = {
    python_name("is.na"): vectors.is_na,
    IS_IN: vectors.is_in,
    "ifelse": vectors.ifelse,
    "pmin": vectors.pmin,
    "pmax": vectors.pmax,
}
AS_NUMERIC = python_name("as.numeric")
ROW_BY_ROW = SMOOTH | VECTORS | SEE_MISSING | {AS_NUMERIC: vectors.as_numeric}

# Those whose classes are the values of their first argument, unless it is given labels.
FACTORS: dict[str, Learner] = {
    "factor": classes.factor,
    python_name("as.factor"): classes.factor,
    "ordered": classes.ordered,
    python_name("as.ordered"): classes.ordered,
    "relevel": classes.relevel,
}
LEARNERS = FACTORS | {"cut": classes.cut, "poly": bases.poly, "ns": bases.ns}

FUNCTIONS: dict[str, object] = {**ROW_BY_ROW, **LEARNERS, "interaction": classes.interaction}

# What to write in place of other functions of R. NumPy has many more under the same name.
INSTEAD = {
    "offset": "It is a term of its own, in the main formula of SurveyGLM, SurveyOrdered, "
    "SurveyCox or SurveyAdapter.",
    "cbind": "It is the outcome of a binomial SurveyGLM, as cbind(successes, failures).",
    "Surv": "It is the outcome of a SurveyCox.",
    "strata": "It is a term of its own in a SurveyCox. The strata of a design are its strata=.",
    "cluster": "Name the clusters in the design, as psu=.",
    "s": "For a smooth curve, write ns(x, 4).",
    "sd": "Write x.std(), or scale(x) for a standardized column.",
    "ceiling": "Write np.ceil(x).",
    "as.integer": "Write as.numeric(x), within np.trunc() if x has fractions.",
    "addNA": "Write ifelse(is.na(x), 'missing', x).",
    "as.character": "Write factor(x).",
    "as.logical": "Write x != 0.",
}
