"""Linear hypotheses about coefficients."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.formula.syntax import linear_constraints
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.specification.parameters import INTERCEPT, Parameters

Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]


class Restrictions(NamedTuple):
    """The hypothesis that ``matrix @ params`` equals ``null``, with that product's estimate."""

    matrix: np.ndarray
    null: np.ndarray
    estimate: np.ndarray
    cov: np.ndarray

    @property
    def difference(self) -> np.ndarray:
        return self.estimate - self.null


def read_hypothesis(
    coefficients: Coefficients, hypothesis: Hypothesis, cov: ArrayLike | None
) -> Restrictions:
    """Read a hypothesis as statsmodels writes it; ``cov`` may replace the coefficients' own."""
    parameters = coefficients.parameters
    if isinstance(hypothesis, str) and parameters.table is not None:
        for label in parameters.table.classes:  # statsmodels' spelling, as in "y2_age"
            hypothesis = re.sub(rf"(?<![\w:])y{re.escape(str(label))}_", f"{label}:", hypothesis)
    names = parameters.names
    matrix, null = linear_constraints(hypothesis, names)

    is_used = matrix.any(axis=0)
    untestable = np.flatnonzero(is_used & coefficients.inestimable)
    if untestable.size:
        listed = listing(names[position] for position in untestable)
        raise SurveyError(f"{listed} has no finite estimate to test. Merge sparse levels.")

    # The others may be NaN, which a zero would not cancel.
    used = matrix[:, is_used]
    whole_cov = coefficients.cov if cov is None else np.asarray(cov)
    used_cov = whole_cov[np.ix_(is_used, is_used)]
    return Restrictions(matrix, null, used @ coefficients.values[is_used], used @ used_cov @ used.T)


def term_tests(
    parameters: Parameters, test: Callable[[np.ndarray], ContrastResults], skip_single: bool
) -> pd.DataFrame:
    """Apply a joint test to the parameters of each term, but not to several intercepts."""
    identity = np.eye(len(parameters.index))
    rows = {}
    for name, positions in parameters.terms.items():
        is_joint = len(positions) > 1 and name != INTERCEPT
        is_single = len(positions) == 1 and not skip_single
        if not (is_joint or is_single):
            continue
        try:
            wald = test(identity[positions])
            rows[name] = [wald.statistic, float(wald.pvalue), wald.df_num, wald.df_denom]
        except SurveyError as error:
            warn(f"The term {name!r} is not tested. {error}", VarianceWarning)
            rows[name] = [np.nan, np.nan, len(positions), np.nan]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)
